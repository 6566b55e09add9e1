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
    /// The same, but an incident holds the call back.
    Held,
    /// Another connection met a rate limit that applies to this one too.
    Limited {
        until: Timestamp,
    },
    /// `lost_scopes` are required, and the new token lacks them.
    Refreshed {
        token: Token,
        lost_scopes: Vec<String>,
    },
    /// The provider replaced the refresh token, whatever else its answer held.
    Rotated,
    Failed {
        fault: Fault,
        took: Duration,
        in_incident: bool,
    },
    /// The lease holder's result came after a newer token, and does not count.
    Superseded {
        in_doubt: bool,
    },
    /// Validation refuses the current token. `again` if it refused the one before too.
    Invalid {
        fault: Fault,
        again: bool,
    },
    /// Validation accepts the current token.
    Valid,
    /// Its failures were those of an outage, which has ended.
    Excused,
    Asked(Asker),
    /// The escalation job runs, for the failure at this time.
    Escalating {
        failed_at: Timestamp,
    },
    /// The time to warn of the grant's end may have come.
    Ending,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    Operator,
    /// A caller whose current token the provider's API refused.
    Caller,
    /// An incident, to learn whether it is over.
    Probe,
    /// What broke the connection may be mended: an incident has closed, or credentials changed.
    Repair,
    /// Nango, whose own refresh is failing.
    Nango,
}

/// Work that must commit together with the new state.
#[derive(Debug, Clone, PartialEq)]
pub enum Effect {
    /// Take the lease. The call follows the commit.
    CallProvider,
    EnqueueAttempt {
        at: Timestamp,
    },
    EnqueueValidation {
        again: bool,
    },
    EnqueueEscalation {
        failed_at: Timestamp,
    },
    /// This failed cycle may be part of an incident.
    JoinStreak,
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
        detail: String,
    },
}

/// The stored names must never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, sqlx::Type, strum::Display)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum AlertKind {
    /// Warning: many connections fail together.
    IncidentOpened,
    /// Warning: only a person can fix it.
    NeedsReauth,
    /// A reminder, on passing the goal.
    Overdue,
    Reminder,
    /// Warning: the token expired while the provider kept us waiting.
    ExpiredWhileLimited,
    /// Warning: consent will soon be needed. `since` is the end.
    EndsSoon,
    /// Info: the first cycle failed.
    RefreshFailing,
    IncidentClosed,
    Recovered,
    SlaReport,
}
