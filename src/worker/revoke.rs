//! Revokes a deleted connection's grant at its provider, then erases its secrets.

use std::sync::Arc;

use anyhow::{Context, ensure};

use crate::{
    actions::Outbound,
    lifecycle::{Class, Fault},
    provider::{Provider, Revocation},
    queue::{Handler, Outcome, Run, jobs::Revoke},
    store::{
        self,
        audit::{Action, Actor, Entry},
        revocations::{self, Pending},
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
        let provider = config.providers.get(&job.key.provider);
        let result = match provider.filter(|it| in_time && !it.revoke_url.is_empty()) {
            None => {
                tracing::error!(
                    "giving up on revoking this grant; revoke it at the provider by hand"
                );
                "gave_up"
            }
            Some(provider) => match self.revoke(provider, &job, &pending).await? {
                Ok(Revocation::Confirmed) => "ok",
                Ok(Revocation::UnknownToken) => {
                    tracing::warn!("the provider does not know the token, so nothing was revoked");
                    "unknown_token"
                }
                Err(Fault { code, message, retry_after, .. }) => {
                    let told = retry_after.unwrap_or_default();
                    let after =
                        told.min(config.jobs.lifecycle.rate_limited.max_wait).max(run.backoff);
                    return Ok(Outcome::Retry { after, error: format!("{code}: {message}") });
                }
            },
        };

        let mut tx = store::begin(pool).await?;
        revocations::erase(&mut tx, job.connection_id).await?;
        let entry = Entry::new(&Actor::Worker, Action::Revoke, Some(&job.key));
        entry.result(result).record(&mut *tx).await?;
        tx.commit().await?;
        Ok(Outcome::done(result))
    }
}

impl Revoker {
    /// Refreshes first if the provider wants an access token, and the one we hold is dead.
    async fn revoke(
        &self,
        provider: &Provider,
        job: &Revoke,
        pending: &Pending,
    ) -> anyhow::Result<Result<Revocation, Fault>> {
        let Outbound { keeper, keyring, client, .. } = &*self.0;
        let mut tokens = pending.secrets.open(keyring, &job.key)?;
        let call = self.0.call(provider, &pending.params, &tokens, pending.now).await;
        let may_renew = provider.revoke.needs_access_token() && tokens.refresh.is_some();
        let still_wanted = || async {
            matches!(revocations::find(&keeper.pool, job.connection_id).await, Ok(Some(_)))
        };
        let answer = match client.revoke(&call).await {
            Ok(Revocation::UnknownToken) if may_renew => client.renew(&call, still_wanted).await,
            result => return Ok(result),
        };
        // The next run sees that it was cancelled, if it was.
        let answer = answer.context("it may have been cancelled")?.answer;
        revocations::update(&keeper.pool, keyring, (job.connection_id, &job.key), &answer).await?;
        tokens.access = match answer.access {
            Ok(access) => Some(access.token),
            Err(fault) if fault.class == Class::Terminal => {
                return Ok(Ok(Revocation::UnknownToken));
            }
            Err(fault) => return Ok(Err(fault)),
        };
        ensure!(still_wanted().await, "it may have been cancelled");
        tokens.refresh = answer.refresh_token.or(tokens.refresh);
        Ok(client.revoke(&self.0.call(provider, &pending.params, &tokens, pending.now).await).await)
    }
}
