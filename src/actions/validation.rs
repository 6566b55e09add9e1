//! Asking a provider whether a token works, and acting on a no.

use std::time::Duration;

use super::{Keeper, Outbound};
use crate::{
    lifecycle::{Class, ConnectionKey, Event, Fault},
    provider::{LimitScope, Validity},
    queue::jobs::Validate,
    store::{
        self, Result,
        audit::{Action, Actor, Entry},
        connections, pacing,
    },
};

pub enum Checked {
    NoSuchConnection,
    /// There is no `validate_url`, or the token has been replaced.
    Skipped,
    Token {
        version: i64,
        validity: Validity,
    },
}

impl Outbound {
    /// With a `version`, only that token is checked. A yes undoes an earlier no.
    pub async fn check(&self, key: &ConnectionKey, version: Option<i64>) -> Result<Checked> {
        let (pool, config) = (&self.keeper.pool, &self.keeper.config);
        let Some((connection, now)) = connections::find(pool, key).await? else {
            return Ok(Checked::NoSuchConnection);
        };
        let grant = &connection.grant;
        let provider = config.providers.get(&key.provider).filter(|it| it.traits.validates);
        let Some(provider) =
            provider.filter(|_| version.is_none_or(|version| version == grant.version))
        else {
            return Ok(Checked::Skipped);
        };
        // Apart from the limit on refreshes, which this must never delay.
        let limit = match provider.rate_limit_scope {
            LimitScope::App => format!("validate {}", connection.circuit),
            LimitScope::Connection => format!("validate {}", connection.id.0),
        };
        let (tokens, needed) =
            (grant.secrets.open(&self.keyring, key)?, &provider.validate.needs_scope);
        let unsure = |class, code, message: &str| Fault::new(class, code, message);
        let validity = match &tokens.access {
            None => Validity::Transient(unsure(
                Class::Transient,
                "no_token",
                "there is no access token yet",
            )),
            Some(_) if !needed.is_empty() && !provider.grants(&grant.scopes, needed) => {
                Validity::Transient(unsure(
                    Class::Transient,
                    "scope_needed",
                    &format!("the check needs the scope {needed}"),
                ))
            }
            Some(_) if !pacing::wait(pool, &limit).await?.is_zero() => Validity::RateLimited(
                unsure(Class::RateLimited, "rate_limited", "the provider asked us to wait"),
            ),
            Some(token) => {
                let validity = self
                    .client
                    .validate(&self.call(provider, &grant.params, &tokens, now).await, token)
                    .await;
                if let Validity::RateLimited(Fault { retry_after: Some(wait), .. }) = &validity {
                    pacing::set_next(
                        pool,
                        &limit,
                        config.jobs.lifecycle.rate_limited.max_wait.min(*wait),
                    )
                    .await?;
                }
                validity
            }
        };
        if matches!(validity, Validity::Valid) && connection.state.is_stopped_by_validation() {
            self.keeper.record_valid(key, grant.version).await?;
        }
        Ok(Checked::Token { version: grant.version, validity })
    }

    /// A person's check. A refusal goes to the job, which makes sure of it before acting.
    pub async fn check_now(&self, key: &ConnectionKey, actor: &Actor) -> Result<Checked> {
        let checked = self.check(key, None).await?;
        if let Checked::Token { version, validity } = &checked {
            let mut tx = store::begin(&self.keeper.pool).await?;
            if let Validity::Invalid(_) = validity {
                let (job, now) = (
                    Validate { key: key.clone(), version: *version, again: false },
                    store::now(&mut tx).await?,
                );
                self.keeper.queue.push(&mut tx, job, now).await?;
            }
            Entry::new(actor, Action::Validate, Some(key))
                .result(<&str>::from(validity))
                .record(&mut *tx)
                .await?;
            tx.commit().await?;
        }
        Ok(checked)
    }
}

impl Keeper {
    async fn record_valid(&self, key: &ConnectionKey, version: i64) -> Result<()> {
        let mut tx = store::begin(&self.pool).await?;
        let change = self.lock_by_key(&mut tx, key, &Actor::Worker).await?;
        let Some(mut change) = change.filter(|it| it.connection.grant.version == version) else {
            return Ok(());
        };
        change.audit(Action::Validate, |entry| entry.result("valid"));
        change.apply(Event::Valid);
        self.commit(tx, vec![change]).await
    }

    pub async fn record_invalid(&self, job: &Validate, fault: Fault) -> Result<()> {
        let mut tx = store::begin(&self.pool).await?;
        let change = self.lock_by_key(&mut tx, &job.key, &Actor::Worker).await?;
        // A refresh under way may itself have killed this token, and an expired one proves nothing.
        let Some(mut change) = change.filter(|it| {
            let (grant, state) = (&it.connection.grant, &it.connection.state);
            grant.version == job.version
                && state.sent_at.is_none()
                && !state.token.expired_at(it.now)
        }) else {
            return Ok(());
        };
        change.audit(Action::Validate, |entry| entry.result("invalid").detail(&fault.message));
        let was_stopped = change.connection.state.is_stopped_by_validation();
        change.apply(Event::Invalid { fault, again: job.again });
        // An API that is unwell can refuse every token, so these are looked at again.
        if !was_stopped && change.connection.state.is_stopped_by_validation() {
            let look = |pause: &Duration| (job.clone(), change.now + *pause);
            let looks = self.config.jobs.validate.look_again_after.iter().map(look);
            self.queue.push_all(&mut tx, looks.collect()).await?;
        }
        self.commit(tx, vec![change]).await
    }
}
