//! Failed attempts and cycles.

use std::{mem, time::Duration};

use super::Step;
use crate::lifecycle::{
    Action, AlertKind, Ask, Class, Effect, Failure, Fault, Health, Next, ROTATION_LOST, Timestamp,
    Told, backoff,
};

impl Step<'_> {
    pub(super) fn failed(&mut self, fault: Fault, took: Duration, in_incident: bool) {
        let action = self.context.policy.action(fault.class);
        let retry_after = fault.retry_after;
        let told_until = retry_after.map(|wait| self.context.end_of_wait(Some(wait)));
        let was_probe = mem::take(&mut self.state.trouble.probing);
        self.close_intent(fault.in_doubt);
        let fault = self.blame_lost_rotation(fault);
        self.record(fault);
        match action {
            Action::Wait => self.wait_until(self.context.end_of_wait(retry_after)),
            // That was its one more try.
            _ if self.needs_person() => self.need_person(),
            Action::NeedsReauth => self.need_person(),
            _ if in_incident => self.wait_out_incident(was_probe),
            Action::Retry => self.retry(took, told_until),
            Action::EndCycle => self.end_cycle(),
        }
        // A 503 may say when to come back too, though it spends an attempt. An incident has its own pace.
        if action == Action::Retry && !in_incident && !self.needs_person() {
            self.state.trouble.not_before = told_until;
        }
    }

    pub(super) fn invalid(&mut self, fault: Fault, again: bool) {
        if self.needs_person() {
            return;
        }
        self.record(fault);
        if again || !self.state.token.renewable {
            return self.need_person();
        }
        self.state.trouble.token_invalid = true;
        self.rejected_by_caller();
    }

    pub(super) fn close_intent(&mut self, in_doubt: bool) {
        let sent_at = self.state.sent_at.take();
        if in_doubt && let Some(sent_at) = sent_at {
            self.state.trouble.in_doubt_since.get_or_insert(sent_at);
            // Asking for a refresh is not asking for its replay.
            if self.state.ask == Ask::Serving {
                self.state.ask = Ask::None;
            }
        }
    }

    /// The provider's own words would blame the user.
    fn blame_lost_rotation(&self, fault: Fault) -> Fault {
        if fault.class != Class::Terminal || self.state.trouble.in_doubt_since.is_none() {
            return fault;
        }
        let message = format!(
            "a rotation was lost: the answer to an earlier refresh was never saved, and the old \
             refresh token now gets {}",
            fault.code
        );
        Fault::new(Class::Terminal, ROTATION_LOST, message)
    }

    pub(super) fn record(&mut self, Fault { class, code, message, .. }: Fault) {
        let failure = Failure { class, code, message, at: self.now };
        self.state.trouble.first_failure.get_or_insert_with(|| failure.clone());
        self.state.trouble.last_failure = Some(failure);
    }

    fn retry(&mut self, took: Duration, told_until: Option<Timestamp>) {
        let policy = self.context.policy;
        let attempts = self.state.trouble.attempts + 1;
        let told = told_until.and_then(|until| (until - self.now).to_std().ok());
        let pause =
            backoff(policy.backoff, policy.max_backoff, attempts).max(told.unwrap_or_default());
        let spent = self.state.trouble.cycle_spent + took + pause;
        if let Some(until) = self.replay_held_until(self.now + pause) {
            // A provider that hangs gets no further than this with a rotating grant.
            self.join_streak();
            self.state.next = Next::Scheduled(until);
        } else if attempts < policy.attempts.get() && spent < policy.cycle_limit {
            self.state.trouble.attempts = attempts;
            self.state.trouble.cycle_spent = spent;
            self.enqueue_attempt(self.now + pause);
        } else {
            self.end_cycle();
        }
    }

    pub(super) fn wait_until(&mut self, until: Timestamp) {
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

    /// Nothing is counted and nobody is told. The refresh stays due, unless it was only a probe.
    fn wait_out_incident(&mut self, was_probe: bool) {
        self.leave_cycle();
        self.state.trouble.suspected = true;
        let needless =
            was_probe && self.state.health == Health::Active && !self.state.trouble.token_rejected;
        let later =
            self.context.due_time(&self.state.token).filter(|due| needless && *due > self.now);
        if later.is_none() {
            self.state.health = Health::RefreshFailing;
        }
        self.state.next = Next::Scheduled(later.unwrap_or(self.now));
    }

    pub(super) fn excused(&mut self) {
        self.state.trouble.suspected = false;
        self.state.trouble.failed_cycles = 0;
    }

    fn join_streak(&mut self) {
        if !mem::replace(&mut self.state.trouble.suspected, true) {
            self.effects.push(Effect::JoinStreak);
        }
    }

    fn end_cycle(&mut self) {
        self.join_streak();
        self.state.trouble.failed_cycles += 1;
        if self.state.trouble.failed_cycles >= self.context.policy.failed_cycles.get() {
            return self.need_person();
        }
        self.leave_cycle();
        self.state.health = Health::RefreshFailing;
        self.state.next = Next::Scheduled(self.context.next_cycle_time(&self.state.token));
        self.tell(Told::Failing, AlertKind::RefreshFailing);
    }

    pub(super) fn leave_cycle(&mut self) {
        self.state.trouble.attempts = 0;
        self.state.trouble.cycle_spent = Duration::ZERO;
        self.state.ask = Ask::None;
    }
}
