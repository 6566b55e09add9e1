//! The `[jobs]` section, over the files in `jobs/`.

use std::{collections::HashMap, num::NonZeroU32, time::Duration};

use serde::{Deserialize, Deserializer, de::Error};
use strum::IntoEnumIterator;
use toml::Table;

use super::{
    ConfigError,
    layers::{self, Section},
};
use crate::{
    lifecycle::{Policy, duration},
    provider::Rules,
    queue::{Kind, QueuePolicy},
};

#[derive(Clone)]
pub struct Jobs {
    pub queues: HashMap<Kind, QueuePolicy>,
    pub lifecycle: Policy,
    pub rules: Rules,
    pub refresh: RefreshJob,
    pub alert: AlertJob,
    pub sla_rollup: SlaRollupJob,
}

#[derive(Clone, Deserialize)]
pub struct RefreshJob {
    pub backlog: NonZeroU32,
    #[serde(with = "duration")]
    pub request_timeout: Duration,
    #[serde(with = "duration")]
    pub lease: Duration,
    #[serde(with = "duration", rename = "probe_every")]
    _probe_every: Duration,
}

#[derive(Clone, Deserialize)]
pub struct AlertJob {
    #[serde(with = "duration")]
    pub request_timeout: Duration,
}

#[derive(Clone, Deserialize)]
pub struct SlaRollupJob {
    #[serde(deserialize_with = "cron_schedule")]
    pub cron: cron::Schedule,
    pub catch_up: NonZeroU32,
    #[serde(with = "duration")]
    pub window: Duration,
}

pub(super) fn defaults() -> Table {
    let file = |kind| match kind {
        Kind::Refresh => include_str!("../../jobs/refresh.toml"),
        Kind::Escalate => include_str!("../../jobs/escalate.toml"),
        Kind::Alert => include_str!("../../jobs/alert.toml"),
        Kind::SlaRollup => include_str!("../../jobs/sla_rollup.toml"),
    };
    Kind::iter().map(|kind| (kind.to_string(), layers::built_in(file(kind)).into())).collect()
}

pub(super) fn read(jobs: &Section) -> Result<Jobs, ConfigError> {
    let section = |kind: Kind| jobs.child(kind.as_ref());
    let mut queues: HashMap<Kind, QueuePolicy> = HashMap::new();
    for kind in Kind::iter() {
        let section = section(kind)?;
        let policy: QueuePolicy = section.read()?;
        if policy.queue.is_empty() || queues.values().any(|other| other.queue == policy.queue) {
            return Err(section.error("queue", "each kind of job needs a queue name of its own"));
        }
        if policy.orphaned_after < Duration::from_secs(1) {
            return Err(section.error("orphaned_after", "must be at least 1s"));
        }
        queues.insert(kind, policy);
    }
    let refresh = section(Kind::Refresh)?;
    Ok(Jobs {
        queues,
        lifecycle: refresh.read()?,
        rules: refresh.read()?,
        refresh: refresh.read()?,
        alert: section(Kind::Alert)?.read()?,
        sla_rollup: section(Kind::SlaRollup)?.read()?,
    })
}

fn cron_schedule<'de, D: Deserializer<'de>>(deserializer: D) -> Result<cron::Schedule, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().map_err(|_| {
        D::Error::custom(format!(
            "{text:?} is not a schedule; write second, minute, hour, day, month and weekday, \
             such as \"0 0 9 * * Mon\""
        ))
    })
}
