//! Revokes a deleted connection's grant at its provider, then erases its secrets.

use std::sync::Arc;

use crate::{
    actions::Outbound,
    queue::{Handler, Outcome, Run, jobs::Revoke},
    store::{
        self,
        audit::{Action, Actor, Entry},
        revocations,
    },
};

pub struct Revoker(pub Arc<Outbound>);

impl Handler for Revoker {
    type Job = Revoke;

    async fn run(&self, job: Revoke, run: &Run) -> anyhow::Result<Outcome> {
        let (pool, config) = (&self.0.keeper.pool, &self.0.keeper.config);
        let Some(pending) = revocations::find(pool, job.connection_id).await? else {
            return Ok(Outcome::done("cancelled by a new grant"));
        };
        let in_time = pending.now < pending.created_at + config.jobs.revoke.give_up_after;
        let provider = config
            .providers
            .get(&job.key.provider)
            .filter(|it| in_time && !it.revoke_url.is_empty());
        if let Some(provider) = provider {
            let tokens = pending.secrets.open(&self.0.keyring, &job.key)?;
            let call = self.0.call(provider, &pending.params, &tokens, pending.now).await;
            if let Err(fault) = self.0.client.revoke(&call).await {
                let told = fault
                    .retry_after
                    .unwrap_or_default()
                    .min(config.jobs.lifecycle.rate_limited.max_wait);
                return Ok(Outcome::Retry {
                    after: run.backoff.max(told),
                    error: format!("{}: {}", fault.code, fault.message),
                });
            }
        } else {
            tracing::error!("giving up on revoking this grant; revoke it at the provider by hand");
        }

        let result = if provider.is_some() { "ok" } else { "gave_up" };
        let mut tx = store::begin(pool).await?;
        revocations::erase(&mut tx, job.connection_id).await?;
        Entry::new(&Actor::Worker, Action::Revoke, Some(&job.key))
            .result(result)
            .record(&mut *tx)
            .await?;
        tx.commit().await?;
        Ok(Outcome::done(result))
    }
}
