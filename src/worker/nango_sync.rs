//! Follows up one of Nango's webhooks.

use std::sync::Arc;

use crate::{
    actions::{Outbound, Synced},
    lifecycle::{Asker, Class, Event},
    queue::{Handler, Outcome, Run, jobs::NangoSync},
    store::{self, connections},
};

pub struct NangoSyncer(pub Arc<Outbound>);

impl Handler for NangoSyncer {
    type Job = NangoSync;

    async fn run(&self, job: NangoSync, run: &Run) -> anyhow::Result<Outcome> {
        let keeper = &self.0.keeper;
        let in_time = store::time(&keeper.pool).await?
            < job.received_at + keeper.config.jobs.nango_sync.give_up_after;
        let Some(provider) =
            keeper.config.providers.get(&job.key.provider).filter(|it| it.is_nangos() && in_time)
        else {
            return Ok(Outcome::done("gave up"));
        };
        Ok(match self.0.sync_from_nango(provider, &job.key, &job.nango_id).await? {
            Synced::Stored => Outcome::done("stored"),
            Synced::Unchanged => Outcome::done("unchanged"),
            Synced::Outdated => Outcome::done("outdated"),
            Synced::Raced => Outcome::Postpone(run.backoff),
            // Nango's own refresh is failing, and our cycles decide what comes of that.
            Synced::Failed(fault) if fault.class == Class::Recoverable => {
                let found = connections::find(&keeper.pool, &job.key).await?;
                if let Some((connection, _)) =
                    found.filter(|(it, _)| it.state.trouble.last_failure.is_none())
                {
                    keeper.apply_to_all(&[connection.id], Event::Asked(Asker::Repair)).await?;
                }
                Outcome::Done(fault.code)
            }
            Synced::Failed(fault) => Outcome::Retry {
                after: fault.retry_after.unwrap_or(run.backoff),
                error: fault.message,
            },
        })
    }
}
