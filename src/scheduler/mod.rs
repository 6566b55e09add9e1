//! Enqueues what is due. Any number of schedulers may run: row locks keep them apart.

mod cron;
mod due;
mod upkeep;

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::{
    actions::Keeper,
    config::{AuditConfig, Config, Jobs},
    outage::{Outage, pause},
};

const LOOK_FOR_DUE_EVERY: Duration = Duration::from_millis(250);
const LOOK_AT_CRON_EVERY: Duration = Duration::from_secs(1);
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

pub struct Scheduler {
    keeper: Keeper,
    jobs: Jobs,
    audit: AuditConfig,
}

/// What one pass left behind.
enum Pass {
    AllDone,
    MoreToDo,
}

impl Scheduler {
    pub fn new(config: &Config, keeper: Keeper) -> Self {
        Self { keeper, jobs: config.jobs.clone(), audit: config.audit.clone() }
    }

    pub async fn run(self, stop: CancellationToken) {
        tracing::info!("scheduler started");
        tokio::join!(
            repeat("enqueue due refreshes", LOOK_FOR_DUE_EVERY, &stop, || self.enqueue_due()),
            repeat("enqueue cron jobs", LOOK_AT_CRON_EVERY, &stop, || self.enqueue_cron()),
            repeat("look for lost jobs", UPKEEP_EVERY, &stop, || self.replace_lost_jobs()),
            repeat("delete old history", UPKEEP_EVERY, &stop, || self.prune()),
        );
        tracing::info!("scheduler stopped");
    }
}

async fn repeat<F>(
    work: &'static str,
    every: Duration,
    stop: &CancellationToken,
    pass: impl Fn() -> F,
) where
    F: Future<Output = anyhow::Result<Pass>>,
{
    let mut outage = Outage::new(work);
    // A pass is a transaction or a single statement, so it can be dropped at any point.
    while let Some(result) = stop.run_until_cancelled(outage.attempt(pass())).await {
        if !matches!(result, Some(Pass::MoreToDo)) {
            pause(every, stop).await;
        }
    }
}
