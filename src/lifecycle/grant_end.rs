//! Working out when a grant will end, and whether refreshing can put that off.

use chrono::TimeDelta;

use super::{Context, End, GrantKind, Timestamp, Token};

/// Lifetimes come in whole seconds and arrive late, so ends this close are the same end.
const SLACK: TimeDelta = TimeDelta::seconds(4);
/// Whoever stores a token with less than this to live and nothing to renew it needs no warning.
const SHORTEST_WARNED_LIFE: TimeDelta = TimeDelta::days(1);

impl Token {
    /// No refresh could give a token that outlives this one.
    pub(super) fn lasts_to_the_end(&self) -> bool {
        self.firm_end().zip(self.expires_at).is_some_and(|(end, expiry)| expiry + SLACK >= end)
    }
}

impl Context<'_> {
    /// `new.end` is what the provider reported. `old` is the same grant's previous token.
    pub(super) fn end_of_grant(&self, new: &Token, old: Option<&Token>) -> Option<End> {
        let at_expiry = |firm| new.expires_at.map(|at| End { at, firm });
        let reported = match self.provider.grant {
            _ if !new.renewable => return at_expiry(true),
            GrantKind::Exchange => at_expiry(false),
            _ => new.end,
        };
        let Some(End { at, firm }) = reported else {
            let firm_end = match old {
                Some(old) => old.firm_end(),
                None => self.provider.grant_lifetime.map(|life| new.issued_at + life),
            };
            let idle = |life| End { at: new.issued_at + life, firm: false };
            let firm_end = firm_end.map(|at| End { at, firm: true });
            return firm_end.or(self.provider.refresh_token_idle.map(idle));
        };
        let stood_still = old.and_then(|old| Some((old.end?, new.issued_at - old.issued_at)));
        let stood_still = stood_still.is_some_and(|(before, elapsed)| match elapsed < SLACK {
            true => before.firm && (at - before.at).abs() < SLACK,
            false => (at - before.at).abs() < elapsed / 2,
        });
        Some(End { at, firm: firm || stood_still || self.provider.grant_lifetime.is_some() })
    }

    pub(super) fn warning_time(&self, token: &Token) -> Option<Timestamp> {
        let end = token.firm_end()?;
        (token.renewable || end - token.issued_at > SHORTEST_WARNED_LIFE)
            .then(|| end - self.provider.warn_before)
    }
}
