//! The payloads. Queued jobs outlive an upgrade, so a new field needs a default.

use serde::{Deserialize, Serialize};

use super::{Job, Kind};
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Timestamp},
    store::alerts::AlertId,
};

#[derive(Serialize, Deserialize)]
pub struct RefreshAttempt {
    pub connection_id: ConnectionId,
    #[serde(flatten)]
    pub key: ConnectionKey,
}

#[derive(Serialize, Deserialize)]
pub struct Escalate {
    pub connection_id: ConnectionId,
    #[serde(flatten)]
    pub key: ConnectionKey,
    pub failed_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct SendAlert {
    pub alert_id: AlertId,
    #[serde(flatten)]
    pub key: ConnectionKey,
}

#[derive(Serialize, Deserialize)]
pub struct SlaRollup {
    /// The cron time that this run is for, however late it comes.
    pub window_end: Timestamp,
}

macro_rules! job {
    ($payload:ty, $kind:expr, |$job:pat_param| $connection:expr) => {
        impl Job for $payload {
            const KIND: Kind = $kind;

            fn connection(&self) -> Option<&ConnectionKey> {
                let $job = self;
                $connection
            }
        }
    };
}

job!(RefreshAttempt, Kind::Refresh, |job| Some(&job.key));
job!(Escalate, Kind::Escalate, |job| Some(&job.key));
job!(SendAlert, Kind::Alert, |job| Some(&job.key));
job!(SlaRollup, Kind::SlaRollup, |_| None);
