//! Storing and deleting grants.

use std::{collections::BTreeMap, time::Duration};

use secrecy::SecretString;
use serde_json::{Map, Value};

use super::{Keeper, change::Change};
use crate::{
    lifecycle::{ConnectionKey, Event, State, Timestamp, Token, duration, expiry_after},
    store::{
        self, Keyring, Result, Slot,
        audit::{Action, Actor, Entry},
        connections::{self, Grant},
        reauth_queue,
    },
};

/// Tokens from outside, at least one of the two. They replace whatever is stored.
pub struct NewGrant {
    pub access_token: Option<SecretString>,
    pub refresh_token: Option<SecretString>,
    pub token_type: Option<String>,
    pub expiry: Expiry,
    /// Default: the provider's configured scopes.
    pub scopes: Option<Vec<String>>,
    pub params: BTreeMap<String, String>,
    pub extra: Map<String, Value>,
}

#[derive(Clone, Copy)]
pub enum Expiry {
    Unknown,
    In(Duration),
    At(Timestamp),
}

impl NewGrant {
    fn token(&self, now: Timestamp) -> Token {
        let expires_at = match self.expiry {
            _ if self.access_token.is_none() => Some(now),
            Expiry::Unknown => None,
            Expiry::In(lifetime) => Some(expiry_after(now, lifetime)),
            Expiry::At(time) => Some(time.clamp(Timestamp::UNIX_EPOCH, now + duration::LONGEST)),
        };
        Token { issued_at: now, expires_at, renewable: self.refresh_token.is_some() }
    }
}

impl Keeper {
    pub async fn store_grant(
        &self,
        keyring: &Keyring,
        key: &ConnectionKey,
        new: &NewGrant,
        actor: &Actor,
    ) -> Result<()> {
        let configured_scopes = || Some(self.providers.get(&key.provider)?.scopes.clone());
        let seal = |slot, token: &Option<_>| token.as_ref().map(|token| keyring.seal(slot, token));
        let mut grant = Grant {
            access_token: seal(Slot::AccessToken(key), &new.access_token),
            refresh_token: seal(Slot::RefreshToken(key), &new.refresh_token),
            token_type: new.token_type.clone().unwrap_or_else(|| "Bearer".into()),
            scopes: new.scopes.clone().or_else(configured_scopes).unwrap_or_default(),
            params: new.params.clone(),
            extra: new.extra.clone(),
            version: 1,
        };

        let mut tx = store::begin(&self.pool).await?;
        // Goes round again only if another transaction inserts the same key meanwhile.
        let locked = loop {
            if let Some(locked) = connections::lock_by_key(&mut tx, key).await? {
                break locked;
            }
            let now = store::now(&mut tx).await?;
            let state = State::new(new.token(now), &self.context(&key.provider, now));
            if connections::insert(&mut tx, key, &grant, &state).await? {
                Entry::ok(actor, Action::Store, Some(key)).record(&mut tx).await?;
                return Ok(tx.commit().await?);
            }
        };

        let mut change = Change::new(self, actor, tx, locked);
        let old = &change.connection;
        let same_grant =
            (new.refresh_token.as_ref()).is_some_and(|token| old.holds(keyring, token));
        grant.version = old.grant.version + 1;
        change.connection.grant = grant;
        change.apply(Event::Stored { token: new.token(change.now), same_grant });
        change.audit(Action::Store, "ok", None).await?;
        change.commit().await.map(drop)
    }

    /// False if there was no such connection.
    pub async fn delete(&self, key: &ConnectionKey, actor: &Actor) -> Result<bool> {
        let mut tx = store::begin(&self.pool).await?;
        if !connections::delete(&mut tx, key).await? {
            return Ok(false);
        }
        reauth_queue::abandon(&mut tx, key, &format!("connection deleted by {actor}")).await?;
        Entry::ok(actor, Action::Delete, Some(key)).record(&mut tx).await?;
        tx.commit().await?;
        Ok(true)
    }
}
