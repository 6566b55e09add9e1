//! Starting an attempt, and asking for one.

use std::time::Duration;

use super::Step;
use crate::lifecycle::{Ask, Class, Effect, Fault, Next, Timestamp, WORKER_LOST};

impl Step<'_> {
    pub(super) fn due(&mut self) {
        if self.state.sent_at.is_some() {
            let message = "the worker stopped before it saved the provider's answer";
            self.failed(Fault::unanswered(WORKER_LOST, message), Duration::ZERO, false);
        } else if !self.state.token.renewable {
            self.check_unrenewable();
        } else if let Some(until) = self.limited_until() {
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

    pub(super) fn held(&mut self) {
        self.state.trouble.suspected |= self.state.trouble.last_failure.is_some();
        self.state.next = Next::Scheduled(self.state.next.at().unwrap_or(self.now));
    }

    fn check_unrenewable(&mut self) {
        let token = self.state.token;
        if token.expired_at(self.now) {
            let message = "the access token expired, and there is no refresh token to renew it";
            self.record(Fault::new(Class::Terminal, "token_expired", message));
            return self.need_person();
        }
        if self.context.provider.validates {
            self.effects.push(Effect::EnqueueValidation { again: false });
        }
        self.state.trouble.token_rejected = false;
        self.state.next = self.context.due_time(&token).map_or(Next::Nothing, Next::Scheduled);
    }

    fn limited_until(&self) -> Option<Timestamp> {
        self.state.trouble.not_before.filter(|until| *until > self.now)
    }

    pub(super) fn replay_held_until(&self, time: Timestamp) -> Option<Timestamp> {
        let held = self.context.replay_held_until(&self.state, time);
        held.filter(|_| self.state.ask == Ask::None)
    }

    pub(super) fn asked_by_operator(&mut self) {
        if self.state.token.renewable {
            self.state.ask = Ask::Waiting;
            self.attempt_now();
        }
    }

    pub(super) fn probe(&mut self) {
        self.state.trouble.probing = true;
        self.attempt_now();
    }

    fn attempt_now(&mut self) {
        match (self.state.next, self.limited_until()) {
            (Next::Queued(at), limit) if at <= self.now || limit.is_some() => {}
            (next, Some(until)) => {
                self.state.next = Next::Scheduled(next.at().map_or(until, |at| at.min(until)));
            }
            (_, None) => self.enqueue_attempt(self.now),
        }
    }

    /// It may have healed since it was picked.
    pub(super) fn try_again(&mut self) {
        if self.state.trouble.last_failure.is_some() {
            self.make_due();
        }
    }

    /// One that is failing already keeps the pace of its cycles.
    pub(super) fn look_for_trouble(&mut self) {
        if self.state.trouble.last_failure.is_none() {
            self.make_due();
        }
    }

    /// Through the scheduler, because thousands may be asked at once.
    fn make_due(&mut self) {
        if self.state.token.renewable && !matches!(self.state.next, Next::Queued(_)) {
            self.state.next = Next::Scheduled(self.now);
        }
    }

    /// Callers are many and persistent, so unlike an operator they cannot shorten any pause.
    pub(super) fn rejected_by_caller(&mut self) {
        let renewable = self.state.token.renewable;
        if self.needs_person() || !(renewable || self.context.provider.validates) {
            return;
        }
        self.state.trouble.token_rejected = true;
        let Next::Scheduled(planned) = self.state.next else {
            return;
        };
        let trouble = &self.state.trouble;
        // A check brings no new token, so its gap has to count from the report.
        let gap_from = if renewable { self.state.token.issued_at } else { self.now };
        let after_cycle = (trouble.last_failure.as_ref())
            .filter(|_| trouble.failed_cycles > 0)
            .map(|failure| failure.at + self.context.pause_between_cycles());
        let earliest = [after_cycle, trouble.not_before]
            .into_iter()
            .flatten()
            .fold(gap_from + self.context.policy.min_gap, Timestamp::max);
        if earliest <= self.now && planned > self.now {
            self.enqueue_attempt(self.now);
        } else {
            self.state.next = Next::Scheduled(planned.min(earliest));
        }
    }

    pub(super) fn enqueue_attempt(&mut self, at: Timestamp) {
        self.state.next = Next::Queued(at);
        self.effects.push(Effect::EnqueueAttempt { at });
    }
}
