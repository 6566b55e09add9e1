//! Persisted jobs. This is the only module that knows apalis.
//!
//! Jobs live in apalis's tables and run on apalis's workers, but through a backend of our own. The
//! stock one retries with no delay, dies on a database error, stops its heartbeat when it is busy,
//! and never removes a finished job. Delivery is at least once: every handler must allow for that.

mod backend;
mod claim;
mod enqueue;
mod heartbeat;
mod history;
pub mod jobs;
mod runner;
mod shares;

use std::{collections::HashMap, fmt, num::NonZeroU16, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::{
    runner::{Handler, Outcome, Run},
    shares::Crowded,
};
use crate::lifecycle::{ConnectionKey, backoff, duration};

/// The stored names of the kinds must never change.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, strum::AsRefStr, strum::Display, strum::EnumIter,
)]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    Refresh,
    Escalate,
    Validate,
    Revoke,
    Alert,
    Email,
    Webhook,
    NangoSync,
    SlaRollup,
}

/// A payload. It is stored as JSON and shown in SQL views, so it holds no secret.
pub trait Job: Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: Kind;

    /// Whose job this is, for logs and for fair shares.
    fn connection(&self) -> Option<&ConnectionKey>;
}

#[derive(Debug, Clone, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct JobId(String);

impl From<String> for JobId {
    fn from(id: String) -> Self {
        Self(id)
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The keys that every file in `jobs/` has.
#[derive(Debug, Clone, Deserialize)]
pub struct QueuePolicy {
    pub queue: String,
    pub concurrency: NonZeroU16,
    #[serde(with = "duration")]
    pub poll_every: Duration,
    #[serde(with = "duration")]
    pub orphaned_after: Duration,
    #[serde(with = "duration")]
    pub keep_history: Duration,
    #[serde(with = "duration")]
    pub backoff: Duration,
    #[serde(with = "duration")]
    pub max_backoff: Duration,
}

impl QueuePolicy {
    pub fn pause_after(&self, failed_runs: u32) -> Duration {
        backoff(self.backoff, self.max_backoff, failed_runs)
    }
}

/// "host:pid", for people.
pub fn process_name() -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    format!("{}:{}", host.to_string_lossy(), std::process::id())
}

#[derive(Clone)]
pub struct Queue {
    policies: Arc<HashMap<Kind, QueuePolicy>>,
}

impl Queue {
    /// `policies` has an entry for every kind.
    pub fn new(policies: HashMap<Kind, QueuePolicy>) -> Self {
        let policies = Arc::new(policies);
        Self { policies }
    }

    pub fn policy(&self, kind: Kind) -> &QueuePolicy {
        &self.policies[&kind]
    }
}
