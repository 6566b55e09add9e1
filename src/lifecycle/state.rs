//! Everything the rules know about one connection. No secret is part of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Failure, TOKEN_INVALID, Timestamp};

#[derive(Debug, Clone, PartialEq)]
pub struct State {
    pub health: Health,
    pub token: Token,
    /// A refresh of this connection has been seen to replace its refresh token.
    pub rotates: bool,
    pub next: Next,
    /// The record of intent: a request left at this time, and its result is not saved yet.
    pub sent_at: Option<Timestamp>,
    pub ask: Ask,
    /// When to warn that the grant is about to end. None once that is done.
    pub warn_at: Option<Timestamp>,
    pub trouble: Trouble,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Active,
    RefreshFailing,
    NeedsReauth { since: Timestamp },
}

/// The public name of a [`Health`].
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    sqlx::Type,
    strum::Display,
    clap::ValueEnum,
    utoipa::ToSchema,
)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Active,
    RefreshFailing,
    NeedsReauth,
}

impl Health {
    pub fn status(self) -> Status {
        match self {
            Self::Active => Status::Active,
            Self::RefreshFailing => Status::RefreshFailing,
            Self::NeedsReauth { .. } => Status::NeedsReauth,
        }
    }

    pub fn needs_reauth_since(self) -> Option<Timestamp> {
        match self {
            Self::NeedsReauth { since } => Some(since),
            Self::Active | Self::RefreshFailing => None,
        }
    }
}

/// The current access token. A grant stored without one counts as expired.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Token {
    pub issued_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// We can get another without a person.
    pub renewable: bool,
    pub end: Option<End>,
}

/// When the grant behind a token stops working.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct End {
    pub at: Timestamp,
    /// Refreshing does not put it off.
    pub firm: bool,
}

impl Token {
    pub fn firm_end(&self) -> Option<Timestamp> {
        self.end.filter(|end| end.firm).map(|end| end.at)
    }

    pub fn expired_at(&self, time: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= time)
    }
}

/// What will move the connection on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Nothing: the token does not expire, or a person is needed.
    Nothing,
    /// The scheduler, at this time.
    Scheduled(Timestamp),
    /// A job that exists and runs from this time.
    Queued(Timestamp),
}

impl Next {
    pub fn at(self) -> Option<Timestamp> {
        match self {
            Self::Nothing => None,
            Self::Scheduled(at) | Self::Queued(at) => Some(at),
        }
    }
}

/// How far an operator's request for a refresh has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type, strum::AsRefStr)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Ask {
    None,
    /// No request has been sent since the operator asked.
    Waiting,
    /// The current cycle runs on the operator's behalf.
    Serving,
}

/// All that has gone wrong since the last good token. It is stored as JSON: only add to it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trouble {
    /// Failed attempts in the current cycle.
    pub attempts: u32,
    /// How much of `cycle_limit` they and their pauses took.
    pub cycle_spent: Duration,
    pub failed_cycles: u32,
    pub first_failure: Option<Failure>,
    pub last_failure: Option<Failure>,
    pub told: Told,
    /// The provider asked us to stay away until then.
    pub not_before: Option<Timestamp>,
    /// When the first unanswered request with the stored refresh token left.
    pub in_doubt_since: Option<Timestamp>,
    /// A caller says that the provider's API refuses the access token.
    pub token_rejected: bool,
    /// Validation says so too.
    pub token_invalid: bool,
    /// This trouble has counted towards an incident. Unless that proves to be an outage, it
    /// never does again, or a few broken connections could hide behind one incident after another.
    pub suspected: bool,
    /// The next attempt goes out even though an incident is open.
    pub probing: bool,
}

/// The most that people have been told about the current trouble.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Told {
    #[default]
    Nothing,
    Failing,
    Expired,
    NeedsReauth,
}

impl Trouble {
    /// One line for a person. Later failures are often mere consequences, so it keeps the first.
    pub fn summary(&self) -> String {
        match (&self.first_failure, &self.last_failure) {
            (Some(first), Some(last)) if first.code != last.code => {
                format!("{last}; first cause: {first}")
            }
            (_, Some(last)) => last.to_string(),
            (_, None) => String::new(),
        }
    }
}

impl State {
    /// A person is needed only because validation refused the token.
    pub fn is_stopped_by_validation(&self) -> bool {
        self.health.needs_reauth_since().is_some()
            && self.trouble.last_failure.as_ref().is_some_and(|it| it.code == TOKEN_INVALID)
    }

    /// When the provider will next be called or, with nothing to renew it, the token will expire.
    pub fn next_refresh_at(&self) -> Option<Timestamp> {
        let at = self.next.at()?;
        Some(self.trouble.not_before.map_or(at, |limit| at.max(limit)))
    }
}
