//! The two transactions of a refresh attempt: the one before the call, and the save after it.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use super::{Keeper, change::Change};
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Effect, Event, Standing, Timestamp, Token},
    provider::{Access, Answer, AuthStyle},
    queue::JobId,
    store::{
        Keyring, Result, Slot,
        audit::{Action, Actor},
        auth_styles,
        leases::{Lease, LeaseId},
    },
};

pub enum Start {
    Call(Attempt),
    /// Another attempt holds the lease, for this much longer unless it is renewed.
    Leased(Duration),
    /// This job is not the connection's current one, or the connection is gone.
    Stale,
    /// The rules moved the connection on without a call.
    NoCall,
}

/// A lease and a recorded intent, and what the call needs.
pub struct Attempt {
    pub connection: ConnectionId,
    pub key: ConnectionKey,
    pub lease: LeaseId,
    pub sent_at: Timestamp,
    pub refresh_token: SecretString,
    pub access_token: Option<SecretString>,
    /// None if it has yet to be found out.
    pub style: Option<AuthStyle>,
    version: i64,
}

impl Keeper {
    pub async fn start_attempt(
        &self,
        keyring: &Keyring,
        id: ConnectionId,
        job: &JobId,
        lease_term: Duration,
    ) -> Result<Start> {
        let change = self.change(id, &Actor::Worker).await?;
        let Some(mut change) = change.filter(|it| it.connection.job.as_ref() == Some(job)) else {
            return Ok(Start::Stale);
        };
        let now = change.now;
        if let Some(lease) = change.connection.lease.take()
            && let Ok(left) = (lease.until - now).to_std()
        {
            return Ok(Start::Leased(left));
        }

        change.apply(Event::Due);
        let connection = &mut change.connection;
        let (key, grant) = (&connection.key, &connection.grant);
        let calls = change.effects.contains(&Effect::CallProvider);
        let Some(sealed) = grant.refresh_token.as_ref().filter(|_| calls) else {
            change.commit().await?;
            return Ok(Start::NoCall);
        };

        let style = match self.providers.get(&key.provider) {
            Some(provider) if provider.client_auth.style().is_none() => {
                auth_styles::find(&mut change.tx, provider).await?
            }
            provider => provider.and_then(|provider| provider.client_auth.style()),
        };
        let lease = Lease::new(now + lease_term);
        let attempt = Attempt {
            connection: id,
            key: key.clone(),
            lease: lease.id,
            sent_at: now,
            // A key that we lack is our fault and not the grant's: the job fails and nothing changes.
            refresh_token: keyring.open(Slot::RefreshToken(key), sealed)?,
            access_token: (grant.access_token.as_ref())
                .and_then(|sealed| keyring.open(Slot::AccessToken(key), sealed).ok()),
            style,
            version: grant.version,
        };
        connection.lease = Some(lease);
        change.commit().await?;
        Ok(Start::Call(attempt))
    }

    /// Saves an answer as far as it still counts, and says whether it did. Safe to repeat when the
    /// result of a commit is unknown: the first save makes the second stale.
    pub async fn finish_attempt(
        &self,
        keyring: &Keyring,
        attempt: &Attempt,
        answer: &Answer,
        took: Duration,
    ) -> Result<bool> {
        let Some(mut change) = self.change(attempt.connection, &Actor::Worker).await? else {
            return Ok(false);
        };
        let connection = &mut change.connection;
        let standing = Standing {
            holds_lease: connection.lease.take_if(|lease| lease.id == attempt.lease).is_some(),
            same_version: connection.grant.version == attempt.version,
            same_refresh_token: connection.holds(keyring, &attempt.refresh_token),
        };
        let rotated = (answer.refresh_token.as_ref())
            .filter(|new| new.expose_secret() != attempt.refresh_token.expose_secret());
        let takes_tokens = standing.accepts_tokens(rotated.is_some());

        if let Some(token) = rotated.filter(|_| takes_tokens) {
            let sealed = keyring.seal(Slot::RefreshToken(&attempt.key), token);
            change.connection.grant.refresh_token = Some(sealed);
            change.apply(Event::Rotated);
        }
        let counted = match &answer.access {
            Ok(access) if takes_tokens => {
                change.take_access(keyring, access, attempt.sent_at);
                change.audit(Action::Refresh, "ok", None).await?;
                true
            }
            Err(fault) if standing.accepts_failure() => {
                change.apply(Event::Failed { fault: fault.clone(), took });
                change.audit(Action::Refresh, &fault.class.to_string(), Some(&fault.code)).await?;
                true
            }
            result => {
                if standing.holds_lease {
                    let in_doubt = result.as_ref().is_err_and(|fault| fault.in_doubt);
                    change.apply(Event::Superseded { in_doubt });
                }
                false
            }
        };
        change.commit().await?;
        Ok(counted)
    }
}

impl Change<'_> {
    /// What the answer leaves out stays as it was.
    fn take_access(&mut self, keyring: &Keyring, access: &Access, issued_at: Timestamp) {
        let (key, grant) = (&self.connection.key, &mut self.connection.grant);
        grant.access_token = Some(keyring.seal(Slot::AccessToken(key), &access.token));
        grant.version += 1;
        grant.extra.extend(access.extra.clone());
        if let Some(token_type) = &access.token_type {
            grant.token_type.clone_from(token_type);
        }
        if let Some(scopes) = &access.scopes {
            grant.scopes.clone_from(scopes);
        }
        let token = Token { issued_at, expires_at: access.expires_at, renewable: true };
        self.apply(Event::Refreshed { token });
    }
}
