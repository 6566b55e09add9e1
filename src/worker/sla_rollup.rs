//! Records how long the re-authorizations of one window took.

use std::time::Duration;

use sqlx::PgPool;

use crate::{
    queue::{Handler, Outcome, Run, jobs::SlaRollup},
    store::{self, sla},
};

pub struct SlaReporter {
    pub pool: PgPool,
    pub window: Duration,
}

impl Handler for SlaReporter {
    type Job = SlaRollup;

    async fn run(&self, job: SlaRollup, _: &Run) -> anyhow::Result<Outcome> {
        let mut tx = store::begin(&self.pool).await?;
        let report = sla::measure(&mut tx, job.window_end - self.window, job.window_end).await?;
        if !sla::record(&mut tx, &report).await? {
            return Ok(Outcome::done("recorded already"));
        }
        tx.commit().await?;
        tracing::info!(resolved = report.resolved, "recorded the re-auth SLA");
        Ok(Outcome::done("recorded"))
    }
}
