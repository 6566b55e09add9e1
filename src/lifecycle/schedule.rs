//! When things are due.

use std::time::Duration;

use chrono::TimeDelta;

use super::{Ask, Context, GrantKind, State, Timestamp, Token, WORKER_LOST, duration};

/// However near the expiry, a second cycle waits this long, or an outage of a few seconds would
/// fail both cycles and summon a person.
const SHORTEST_PAUSE_BETWEEN_CYCLES: Duration = Duration::from_secs(60);
/// "Retry-After: 0" must not make a busy loop.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_STALL: TimeDelta = TimeDelta::minutes(5);

/// The end of a lifetime. An absurd one is clamped.
pub fn expiry_after(issued_at: Timestamp, lifetime: Duration) -> Timestamp {
    issued_at + lifetime.min(duration::LONGEST)
}

fn lifetime(token: &Token, expiry: Timestamp) -> Duration {
    (expiry - token.issued_at).to_std().unwrap_or_default()
}

impl Context<'_> {
    /// When a good token next needs attention, if ever.
    pub(super) fn due_time(&self, token: &Token) -> Option<Timestamp> {
        let jitter = |span: Duration| span.mul_f64(self.policy.jitter * self.roll);
        if !token.renewable {
            let every = self.provider.validate_every;
            let check = self.provider.validates.then(|| self.now + every - jitter(every));
            return token.expires_at.into_iter().chain(check).min();
        }
        let usual = match token.expires_at {
            Some(expiry) if token.lasts_to_the_end() => expiry,
            Some(expiry) => {
                let lead = self.provider.refresh_before.min(lifetime(token, expiry) / 2);
                expiry - lead - jitter(lead)
            }
            None => {
                let every = self.policy.unknown_lifetime_every;
                token.issued_at + every - jitter(every)
            }
        };
        let idle_end =
            token.end.filter(|end| !end.firm && self.provider.grant != GrantKind::Exchange);
        let keep_alive = idle_end.map(|end| token.issued_at + lifetime(token, end.at) / 2);
        keep_alive.into_iter().chain([usual]).min()
    }

    pub(super) fn pause_between_cycles(&self) -> Duration {
        SHORTEST_PAUSE_BETWEEN_CYCLES.min(self.policy.second_cycle_after)
    }

    /// Early enough to finish before the token expires, where the shortest pause allows.
    pub(super) fn next_cycle_time(&self, token: &Token) -> Timestamp {
        let usual = self.now + self.policy.second_cycle_after;
        let in_time = match token.expires_at {
            Some(expiry) if expiry <= usual => expiry - self.policy.cycle_limit,
            _ => usual,
        };
        in_time.max(self.now + self.pause_between_cycles())
    }

    pub fn end_of_wait(&self, told: Option<Duration>) -> Timestamp {
        let rule = &self.policy.rate_limited;
        let wait = told.unwrap_or(rule.default_wait);
        self.now + wait.max(SHORTEST_WAIT).min(rule.max_wait)
    }

    /// Whether a holder that is stalled, and not known to be dead, keeps a lease that has run out.
    /// In a replay window its successor would call at once, and the holder's request may be yet to
    /// leave. So it gets half of the time until the window closes or the token expires.
    pub fn waits_for_stalled_holder(&self, state: &State) -> bool {
        let (Some(sent_at), Some(window)) = (state.sent_at, self.provider.replay_window) else {
            return false;
        };
        let closes = state.trouble.in_doubt_since.unwrap_or(sent_at) + window;
        let end = state.token.expires_at.map_or(closes, |expiry| expiry.min(closes));
        let urgent = state.trouble.token_rejected || state.ask == Ask::Waiting;
        !urgent && self.now < sent_at + LONGEST_STALL.min((end - sent_at) / 2)
    }

    /// If a request sent at `time` could revoke a token that still works, the time until which it
    /// has to be held back.
    pub(super) fn replay_held_until(&self, state: &State, time: Timestamp) -> Option<Timestamp> {
        let doubt = state.trouble.in_doubt_since?;
        let rotates = state.rotates || self.provider.rotates;
        let forgiven = (self.provider.replay_window).is_some_and(|window| time < doubt + window);
        if !rotates || forgiven || state.trouble.token_rejected {
            return None;
        }
        let replay = match state.token.expires_at {
            Some(expiry) => {
                let last_quarter = lifetime(&state.token, expiry) / 4;
                let usual = expiry - self.policy.replay_before_expiry.min(last_quarter);
                // However late it is, a holder that may yet save gets half of the time that is left.
                let lost = state.trouble.last_failure.as_ref().filter(|it| it.code == WORKER_LOST);
                lost.map_or(usual, |lost| usual.max(lost.at + (expiry - lost.at) / 2))
            }
            None => doubt + self.policy.unknown_lifetime_every,
        };
        (replay > time).then_some(replay)
    }
}
