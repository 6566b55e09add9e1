//! What can happen to a connection, and the work that can follow.

use std::time::Duration;

use super::{Fault, Timestamp, Token};

#[derive(Debug, Clone)]
pub enum Event {
    /// Someone stored a token. `same_grant` if it came with the refresh token already held.
    Stored {
        token: Token,
        same_grant: bool,
    },
    /// The connection's job runs, and nobody holds its lease.
    Due,
    Refreshed {
        token: Token,
    },
    /// The provider replaced the refresh token, whatever else its answer held.
    Rotated,
    Failed {
        fault: Fault,
        took: Duration,
    },
    /// The lease holder's result came after a newer token, and does not count.
    Superseded {
        in_doubt: bool,
    },
    Asked(Asker),
    /// The escalation job runs, for the failure at this time.
    Escalating {
        failed_at: Timestamp,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    Operator,
    /// A caller whose current token the provider's API refused.
    Caller,
}

/// Work that must commit together with the new state.
#[derive(Debug, Clone, PartialEq)]
pub enum Effect {
    /// Take the lease. The call follows the commit.
    CallProvider,
    EnqueueAttempt {
        at: Timestamp,
    },
    EnqueueEscalation {
        failed_at: Timestamp,
    },
    OpenQueueRow {
        failed_at: Timestamp,
        last_error: String,
    },
    UpdateQueueRow {
        last_error: String,
    },
    ResolveQueueRow,
    Alert {
        kind: AlertKind,
        since: Timestamp,
        last_error: String,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type, strum::Display)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum AlertKind {
    /// Info: the first cycle failed.
    RefreshFailing,
    /// Warning: the token expired while the provider kept us waiting.
    ExpiredWhileLimited,
    /// Warning: only a person can fix it.
    NeedsReauth,
    Recovered,
}
