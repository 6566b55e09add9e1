//! The job handlers, one file each.

mod alert;
mod escalate;
mod refresh;
mod sla_rollup;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use self::{alert::Alerter, escalate::Escalator, refresh::Refresher, sla_rollup::SlaReporter};
use crate::{
    actions::Keeper, config::Config, links::Links, notify::Slack, provider::TokenClient,
    store::Keyring,
};

pub struct Worker {
    keeper: Keeper,
    refresher: Refresher,
    alerter: Alerter,
    sla_reporter: SlaReporter,
}

impl Worker {
    /// Fetches the secrets that the jobs need, so that a missing one stops the start.
    pub fn new(
        config: &Config,
        keeper: Keeper,
        keyring: Arc<Keyring>,
        links: Links,
    ) -> anyhow::Result<Self> {
        let jobs = &config.jobs;
        let secrets = config.provider_secrets.fetch()?;
        let client = TokenClient::new(jobs.refresh.request_timeout, jobs.rules.clone(), secrets)?;
        let slack =
            config.slack.target()?.map(|target| Slack::new(target, jobs.alert.request_timeout));
        if slack.is_none() {
            tracing::warn!("Slack is not configured, so alerts go to this log");
        }
        Ok(Self {
            refresher: Refresher {
                keeper: keeper.clone(),
                keyring,
                client,
                lease: jobs.refresh.lease,
            },
            alerter: Alerter { pool: keeper.pool.clone(), slack: slack.transpose()?, links },
            sla_reporter: SlaReporter { pool: keeper.pool.clone(), window: jobs.sla_rollup.window },
            keeper,
        })
    }

    /// Runs until told to stop, and then until the jobs in hand are done.
    pub async fn run(self, stop: CancellationToken) {
        let Keeper { pool, queue, .. } = &self.keeper;
        tracing::info!("worker started");
        tokio::join!(
            queue.work(pool, self.refresher, &stop),
            queue.work(pool, Escalator { keeper: self.keeper.clone() }, &stop),
            queue.work(pool, self.alerter, &stop),
            queue.work(pool, self.sla_reporter, &stop),
        );
        tracing::info!("worker stopped");
    }
}
