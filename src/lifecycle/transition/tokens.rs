//! New tokens.

use super::Step;
use crate::lifecycle::{
    AlertKind, Ask, Class, Effect, Fault, GrantKind, Health, Next, SCOPE_LOST, Timestamp, Token,
    Told, Trouble,
};

impl Step<'_> {
    pub(super) fn stored(&mut self, token: Token, same_grant: bool) {
        let in_doubt_since = self.state.trouble.in_doubt_since;
        self.take_token(token, same_grant);
        self.recover(self.now);
        if same_grant {
            self.state.trouble.in_doubt_since = in_doubt_since;
        } else {
            // A request under way presents another refresh token, so it cannot harm this one.
            self.state.sent_at = None;
        }
    }

    pub(super) fn refreshed(&mut self, token: Token, lost_scopes: &[String]) {
        self.state.sent_at = None;
        self.take_token(token, true);
        if !lost_scopes.is_empty() {
            let message =
                format!("the grant no longer has the required scope {}", lost_scopes.join(", "));
            self.state.trouble.in_doubt_since = None;
            self.record(Fault::new(Class::Terminal, SCOPE_LOST, message));
            return self.need_person();
        }
        if self.context.provider.validates {
            self.effects
                .push(Effect::EnqueueValidation { again: self.state.trouble.token_invalid });
        }
        self.recover(self.now + self.context.policy.min_gap);
    }

    pub(super) fn valid(&mut self) {
        if self.state.is_stopped_by_validation() {
            self.recover(self.now);
        }
    }

    pub(super) fn rotated(&mut self) {
        self.state.rotates = true;
        self.state.trouble.in_doubt_since = None;
    }

    fn take_token(&mut self, mut token: Token, same_grant: bool) {
        let provider = &self.context.provider;
        let permanent = provider.grant == GrantKind::Static
            || (provider.permanent_without_refresh_token && !token.renewable);
        let assumed = provider.assumed_lifetime.filter(|_| !permanent);
        token.expires_at = token.expires_at.or(assumed.map(|life| token.issued_at + life));
        let old = same_grant.then_some(&self.state.token);
        token.end = self.context.end_of_grant(&token, old);

        let warned =
            old.is_some_and(|old| old.firm_end().is_some()) && self.state.warn_at.is_none();
        let warn_at = self.context.warning_time(&token);
        self.state.warn_at = warn_at.filter(|at| !warned || *at > self.now);
        self.state.token = token;
    }

    fn recover(&mut self, earliest_refresh: Timestamp) {
        let told = self.state.trouble.told;
        if told == Told::NeedsReauth {
            self.effects.push(Effect::ResolveQueueRow);
        }
        if told != Told::Nothing {
            self.alert(AlertKind::Recovered);
        }

        let due = if self.state.ask == Ask::Waiting && self.state.token.renewable {
            Some(self.now)
        } else {
            self.state.ask = Ask::None;
            self.context.due_time(&self.state.token)
        };
        self.state.next = due.map_or(Next::Nothing, |at| Next::Scheduled(at.max(earliest_refresh)));
        self.state.health = Health::Active;
        self.state.trouble = Trouble::default();
    }
}
