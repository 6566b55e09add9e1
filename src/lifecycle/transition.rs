//! The state machine.

use std::time::Duration;

use super::{
    Action, AlertKind, Ask, Asker, Class, Effect, Event, Failure, Fault, Health, Next, Policy,
    ProviderTraits, State, Timestamp, Token, Told, Trouble, backoff,
};

/// The world outside the connection, as the rules see it.
#[derive(Debug, Clone, Copy)]
pub struct Context<'a> {
    pub policy: &'a Policy,
    pub provider: ProviderTraits,
    pub now: Timestamp,
    /// A random number from 0 to 1, for jitter.
    pub roll: f64,
}

#[derive(Debug)]
pub struct Transition {
    pub state: State,
    pub effects: Vec<Effect>,
}

impl State {
    /// The state of a new connection.
    pub fn new(token: Token, context: &Context) -> Self {
        let blank = Self {
            health: Health::Active,
            token,
            rotates: false,
            next: Next::Nothing,
            sent_at: None,
            ask: Ask::None,
            trouble: Trouble::default(),
        };
        let same_grant = false;
        blank.on(Event::Stored { token, same_grant }, context).state
    }

    #[must_use]
    pub fn on(self, event: Event, context: &Context) -> Transition {
        let mut step = Step { state: self, effects: Vec::new(), context, now: context.now };
        match event {
            Event::Stored { token, same_grant } => step.stored(token, same_grant),
            Event::Due => step.due(),
            Event::Refreshed { token } => step.refreshed(token),
            Event::Rotated => step.rotated(),
            Event::Failed { fault, took } => step.failed(fault, took),
            Event::Superseded { in_doubt } => step.close_intent(in_doubt),
            Event::Asked(Asker::Operator) => step.asked_by_operator(),
            Event::Asked(Asker::Caller) => step.rejected_by_caller(),
            Event::Escalating { failed_at } => step.escalating(failed_at),
        }
        Transition { state: step.state, effects: step.effects }
    }
}

/// A transition in the making.
struct Step<'a> {
    state: State,
    effects: Vec<Effect>,
    context: &'a Context<'a>,
    now: Timestamp,
}

/// New tokens.
impl Step<'_> {
    fn stored(&mut self, token: Token, same_grant: bool) {
        let in_doubt_since = self.state.trouble.in_doubt_since;
        self.recover(token, self.now);
        if same_grant {
            self.state.trouble.in_doubt_since = in_doubt_since;
        } else {
            // A request under way presents another refresh token, so it cannot harm this one.
            self.state.sent_at = None;
        }
    }

    fn refreshed(&mut self, token: Token) {
        self.state.sent_at = None;
        self.recover(token, self.now + self.context.policy.min_gap);
    }

    fn rotated(&mut self) {
        self.state.rotates = true;
        self.state.trouble.in_doubt_since = None;
    }

    fn recover(&mut self, mut token: Token, earliest_refresh: Timestamp) {
        let assumed = (self.context.provider.assumed_lifetime).map(|life| token.issued_at + life);
        token.expires_at = token.expires_at.or(assumed);

        let told = self.state.trouble.told;
        if told == Told::NeedsReauth {
            self.effects.push(Effect::ResolveQueueRow);
        }
        if told != Told::Nothing {
            self.alert(AlertKind::Recovered);
        }

        let due = if self.state.ask == Ask::Waiting && token.renewable {
            Some(self.now)
        } else {
            self.state.ask = Ask::None;
            self.context.due_time(&token)
        };
        self.state.next = due.map_or(Next::Nothing, |at| Next::Scheduled(at.max(earliest_refresh)));
        self.state.health = Health::Active;
        self.state.token = token;
        self.state.trouble = Trouble::default();
    }
}

/// Starting an attempt.
impl Step<'_> {
    fn due(&mut self) {
        let limited_until = (self.state.trouble.not_before).filter(|until| *until > self.now);
        if self.state.sent_at.is_some() {
            let message = "the worker stopped before it saved the provider's answer";
            self.failed(Fault::unanswered("worker_lost", message), Duration::ZERO);
        } else if !self.state.token.renewable {
            self.expire();
        } else if let Some(until) = limited_until {
            self.wait_until(until);
        } else if let Some(until) = self.replay_held_until(self.now) {
            self.state.next = Next::Scheduled(until);
        } else {
            self.state.sent_at = Some(self.now);
            self.state.trouble.not_before = None;
            if self.state.ask == Ask::Waiting {
                self.state.ask = Ask::Serving;
            }
            self.effects.push(Effect::CallProvider);
        }
    }

    fn expire(&mut self) {
        let token = self.state.token;
        if token.expired_at(self.now) {
            let message = "the access token expired, and there is no refresh token to renew it";
            self.record(Fault::new(Class::Terminal, "token_expired", message));
            self.need_person();
        } else {
            self.state.next = token.expires_at.map_or(Next::Nothing, Next::Scheduled);
        }
    }

    fn replay_held_until(&self, time: Timestamp) -> Option<Timestamp> {
        let held = self.context.replay_held_until(&self.state, time);
        held.filter(|_| self.state.ask == Ask::None)
    }

    fn asked_by_operator(&mut self) {
        if !self.state.token.renewable {
            return;
        }
        self.state.ask = Ask::Waiting;
        let under_way = matches!(self.state.next, Next::Queued(at) if at <= self.now);
        let limited = (self.state.trouble.not_before).is_some_and(|until| until > self.now);
        if !under_way && !limited {
            self.enqueue_attempt(self.now);
        }
    }

    /// Callers are many and persistent, so unlike an operator they cannot shorten any pause.
    fn rejected_by_caller(&mut self) {
        if !self.state.token.renewable || self.needs_person() {
            return;
        }
        self.state.trouble.token_rejected = true;
        let Next::Scheduled(planned) = self.state.next else {
            return;
        };
        let trouble = &self.state.trouble;
        let after_token = self.state.token.issued_at + self.context.policy.min_gap;
        let after_cycle = (trouble.last_failure.as_ref())
            .filter(|_| trouble.failed_cycles > 0)
            .map(|failure| failure.at + self.context.pause_between_cycles());
        let earliest = [after_cycle, trouble.not_before]
            .into_iter()
            .flatten()
            .fold(after_token, Timestamp::max);
        if earliest <= self.now {
            self.enqueue_attempt(self.now);
        } else {
            self.state.next = Next::Scheduled(planned.min(earliest));
        }
    }

    fn enqueue_attempt(&mut self, at: Timestamp) {
        self.state.next = Next::Queued(at);
        self.effects.push(Effect::EnqueueAttempt { at });
    }
}

/// Failures.
impl Step<'_> {
    fn failed(&mut self, fault: Fault, took: Duration) {
        let action = self.context.policy.action(fault.class);
        let retry_after = fault.retry_after;
        self.close_intent(fault.in_doubt);
        self.record(fault);
        match action {
            Action::Wait => self.wait_until(self.context.end_of_wait(retry_after)),
            // That was the one more try that an operator asked for.
            _ if self.needs_person() => self.need_person(),
            Action::Retry => self.retry(took),
            Action::EndCycle => self.end_cycle(),
            Action::NeedsReauth => self.need_person(),
        }
    }

    fn close_intent(&mut self, in_doubt: bool) {
        let sent_at = self.state.sent_at.take();
        if in_doubt && let Some(sent_at) = sent_at {
            self.state.trouble.in_doubt_since.get_or_insert(sent_at);
            // Asking for a refresh is not asking for its replay.
            if self.state.ask == Ask::Serving {
                self.state.ask = Ask::None;
            }
        }
    }

    fn record(&mut self, fault: Fault) {
        let trouble = &mut self.state.trouble;
        let mut failure =
            Failure { class: fault.class, code: fault.code, message: fault.message, at: self.now };
        if failure.class == Class::Terminal && trouble.in_doubt_since.is_some() {
            failure.message +=
                " (an earlier refresh went unanswered, so a rotated token may have been lost)";
        }
        trouble.first_failure.get_or_insert_with(|| failure.clone());
        trouble.last_failure = Some(failure);
    }

    fn retry(&mut self, took: Duration) {
        let policy = self.context.policy;
        let attempts = self.state.trouble.attempts + 1;
        let pause = backoff(policy.backoff, policy.max_backoff, attempts);
        let spent = self.state.trouble.cycle_spent + took + pause;
        if let Some(until) = self.replay_held_until(self.now + pause) {
            self.state.next = Next::Scheduled(until);
        } else if attempts < policy.attempts.get() && spent < policy.cycle_limit {
            self.state.trouble.attempts = attempts;
            self.state.trouble.cycle_spent = spent;
            self.enqueue_attempt(self.now + pause);
        } else {
            self.end_cycle();
        }
    }

    fn wait_until(&mut self, until: Timestamp) {
        self.state.trouble.not_before = Some(until);
        let unwarned = !self.needs_person() && self.state.trouble.told < Told::Expired;
        let mut wake = until;
        match self.state.token.expires_at.filter(|_| unwarned) {
            Some(expiry) if expiry <= self.now => {
                self.state.health = Health::RefreshFailing;
                self.tell(Told::Expired, AlertKind::ExpiredWhileLimited);
            }
            // Wake at the expiry, to say so.
            Some(expiry) => wake = wake.min(expiry),
            None => {}
        }
        self.state.next = Next::Scheduled(wake);
    }

    fn end_cycle(&mut self) {
        self.state.trouble.failed_cycles += 1;
        if self.state.trouble.failed_cycles >= self.context.policy.failed_cycles.get() {
            return self.need_person();
        }
        self.leave_cycle();
        self.state.health = Health::RefreshFailing;
        self.state.next = Next::Scheduled(self.context.next_cycle_time(&self.state.token));
        self.tell(Told::Failing, AlertKind::RefreshFailing);
    }

    fn leave_cycle(&mut self) {
        self.state.trouble.attempts = 0;
        self.state.trouble.cycle_spent = Duration::ZERO;
        self.state.ask = Ask::None;
    }
}

/// People.
impl Step<'_> {
    fn needs_person(&self) -> bool {
        self.state.health.needs_reauth_since().is_some()
    }

    fn need_person(&mut self) {
        self.leave_cycle();
        self.state.next = Next::Nothing;
        if self.needs_person() {
            let last_error = self.state.trouble.summary();
            self.effects.push(Effect::UpdateQueueRow { last_error });
        } else {
            let failed_at = self.now;
            self.state.health = Health::NeedsReauth { since: failed_at };
            self.effects.push(Effect::EnqueueEscalation { failed_at });
        }
    }

    /// Does nothing if the job is delivered twice, or the connection was fixed before it ran.
    fn escalating(&mut self, failed_at: Timestamp) {
        let current = self.state.health.needs_reauth_since() == Some(failed_at);
        if current && self.state.trouble.told < Told::NeedsReauth {
            let last_error = self.state.trouble.summary();
            self.effects.push(Effect::OpenQueueRow { failed_at, last_error });
            self.tell(Told::NeedsReauth, AlertKind::NeedsReauth);
        }
    }

    /// Alerts, unless people know as much already.
    fn tell(&mut self, news: Told, kind: AlertKind) {
        if self.state.trouble.told < news {
            self.state.trouble.told = news;
            self.alert(kind);
        }
    }

    fn alert(&mut self, kind: AlertKind) {
        let trouble = &self.state.trouble;
        let first_failed_at = trouble.first_failure.as_ref().map(|failure| failure.at);
        let since = self.state.health.needs_reauth_since().or(first_failed_at);
        self.effects.push(Effect::Alert {
            kind,
            since: since.unwrap_or(self.now),
            last_error: trouble.summary(),
        });
    }
}
