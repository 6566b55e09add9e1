//! Telling people, and handing over to them.

use super::Step;
use crate::lifecycle::{AlertKind, Effect, Health, Next, Timestamp, Told};

impl Step<'_> {
    pub(super) fn needs_person(&self) -> bool {
        self.state.health.needs_reauth_since().is_some()
    }

    pub(super) fn need_person(&mut self) {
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

    /// If the job is delivered twice, opening the row again changes nothing and nobody is told.
    pub(super) fn escalating(&mut self, failed_at: Timestamp) {
        if self.state.health.needs_reauth_since() == Some(failed_at) {
            let last_error = self.state.trouble.summary();
            self.effects.push(Effect::OpenQueueRow { failed_at, last_error });
            self.tell(Told::NeedsReauth, AlertKind::NeedsReauth);
        }
    }

    pub(super) fn ending(&mut self) {
        let now = self.now;
        let due = self.state.warn_at.take_if(|at| *at <= now).is_some();
        if due
            && !self.needs_person()
            && let Some(end) = self.state.token.firm_end()
        {
            let kind = AlertKind::EndsSoon;
            self.effects.push(Effect::Alert { kind, since: end, detail: String::new() });
        }
    }

    /// Alerts, unless people know as much already.
    pub(super) fn tell(&mut self, news: Told, kind: AlertKind) {
        if self.state.trouble.told < news {
            self.state.trouble.told = news;
            self.alert(kind);
        }
    }

    pub(super) fn alert(&mut self, kind: AlertKind) {
        let trouble = &self.state.trouble;
        let first_failed_at = trouble.first_failure.as_ref().map(|failure| failure.at);
        let since = self.state.health.needs_reauth_since().or(first_failed_at);
        let detail = Some(trouble.summary()).filter(|summary| !summary.is_empty());
        self.effects.push(Effect::Alert {
            kind,
            since: since.unwrap_or(self.now),
            detail: detail.unwrap_or("the provider is rate limiting this app".into()),
        });
    }
}
