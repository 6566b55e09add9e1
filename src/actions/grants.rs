//! Storing and deleting grants.

use std::collections::{HashMap, HashSet};

use secrecy::ExposeSecret;
use sqlx::PgConnection;

use super::{Keeper, NewGrant, change::Change};
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Event, State, Timestamp},
    notify::EventType,
    provider::{Tokens, nango},
    queue::jobs::Revoke,
    store::{
        self, Keyring, Result, Secrets,
        audit::{self, Action, Actor, Entry},
        connections::{self, Connection, Grant},
        consents, nango_links, reauth_queue, revocations,
    },
};

/// Which stored connections a new grant may replace.
#[derive(Clone, Copy)]
pub enum Replace {
    Any,
    /// Only one that an import stored, and that regrant has not begun to refresh.
    Untouched,
}

#[derive(Default)]
pub struct Tally {
    pub added: usize,
    pub replaced: usize,
    pub kept: usize,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.added += other.added;
        self.replaced += other.replaced;
        self.kept += other.kept;
    }
}

impl Replace {
    fn allows(self, keyring: &Keyring, old: &Connection, new: &NewGrant) -> bool {
        let Self::Untouched = self else { return true };
        let state = &old.state;
        let touched = !old.grant.imported
            || state.rotates
            || state.sent_at.or(state.trouble.in_doubt_since).is_some();
        let exposed = |tokens: &Tokens| {
            [&tokens.access, &tokens.refresh]
                .map(|token| token.as_ref().map(|it| it.expose_secret().to_owned()))
        };
        !touched
            && old
                .grant
                .secrets
                .open(keyring, &old.key)
                .is_ok_and(|old| exposed(&old) != exposed(&new.tokens))
    }
}

impl NewGrant {
    fn sealed(&self, keyring: &Keyring, version: i64, action: Action) -> Grant {
        Grant {
            secrets: Secrets::seal(keyring, &self.key, &self.tokens),
            token_type: self.token_type.clone(),
            scopes: self.scopes.clone(),
            params: self.params.clone(),
            extra: self.extra.clone(),
            identity: self.identity.clone(),
            version,
            imported: matches!(action, Action::Import),
        }
    }
}

impl Keeper {
    pub async fn store_grant(
        &self,
        keyring: &Keyring,
        grant: NewGrant,
        actor: &Actor,
    ) -> Result<()> {
        let mut tx = store::begin(&self.pool).await?;
        self.store_grants(&mut tx, keyring, &[grant], Replace::Any, (actor, Action::Store)).await?;
        Ok(tx.commit().await?)
    }

    /// No two of `grants` have one key.
    pub async fn store_grants(
        &self,
        db: &mut PgConnection,
        keyring: &Keyring,
        grants: &[NewGrant],
        replace: Replace,
        (actor, action): (&Actor, Action),
    ) -> Result<Tally> {
        let (mut tally, mut left) = (Tally::default(), grants.iter().collect::<Vec<_>>());
        // Goes round again only if another transaction inserts one of the keys meanwhile.
        while !left.is_empty() {
            let found =
                connections::lock_by_keys(db, &left.iter().map(|new| &new.key).collect::<Vec<_>>())
                    .await?;
            let mut found: HashMap<_, _> =
                found.into_iter().map(|it| (it.0.key.clone(), it)).collect();
            let mut changes = Vec::new();
            left.retain(|new| {
                let Some(old) = found.remove(&new.key) else { return true };
                match replace.allows(keyring, &old.0, new) {
                    true => {
                        changes.push(self.replace(keyring, self.change(old, actor), new, action))
                    }
                    false => tally.kept += 1,
                }
                false
            });
            tally.replaced += changes.len();
            self.write(db, changes).await?;

            let added = self.add(db, keyring, &left, (actor, action)).await?;
            tally.added += added.len();
            left.retain(|new| !added.contains(&new.key));
        }
        Ok(tally)
    }

    fn replace<'a>(
        &self,
        keyring: &Keyring,
        mut change: Change<'a>,
        new: &NewGrant,
        action: Action,
    ) -> Change<'a> {
        let old = &mut change.connection;
        let same_grant = new
            .tokens
            .refresh
            .as_ref()
            .is_some_and(|token| old.holds(keyring, token).unwrap_or(false));
        let identity = new.identity.clone().or(old.grant.identity.take().filter(|_| same_grant));
        old.grant = Grant { identity, ..new.sealed(keyring, old.grant.version + 1, action) };
        old.circuit = self.circuit_of(old);
        change.apply(Event::Stored { token: new.token(change.now), same_grant });
        change.audit(action, |entry| entry);
        change
    }

    async fn add(
        &self,
        db: &mut PgConnection,
        keyring: &Keyring,
        grants: &[&NewGrant],
        (actor, action): (&Actor, Action),
    ) -> Result<HashSet<ConnectionKey>> {
        if grants.is_empty() {
            return Ok(HashSet::new());
        }
        let now = store::now(db).await?;
        let rows: Vec<Connection> =
            grants.iter().map(|new| self.new_connection(keyring, new, action, now)).collect();
        let added = connections::insert(db, &rows.iter().collect::<Vec<_>>()).await?;
        // At some providers, revoking the old grant would kill the new one too.
        revocations::cancel(db, &added).await?;
        audit::record(
            &mut *db,
            &added.iter().map(|key| Entry::new(actor, action, Some(key))).collect::<Vec<_>>(),
        )
        .await?;

        let added: HashSet<_> = added.into_iter().collect();
        let told =
            rows.iter().filter(|row| added.contains(&row.key) && !matches!(action, Action::Import));
        let events =
            told.flat_map(|row| self.webhooks(EventType::StatusChanged, row, None, now)).collect();
        self.queue.push_all(db, events).await?;
        Ok(added)
    }

    fn new_connection(
        &self,
        keyring: &Keyring,
        new: &NewGrant,
        action: Action,
        now: Timestamp,
    ) -> Connection {
        let mut connection = Connection {
            id: ConnectionId(0),
            key: new.key.clone(),
            grant: new.sealed(keyring, 1, action),
            state: State::new(new.token(now), &self.context(&new.key.provider, now)),
            job: None,
            lease: None,
            circuit: String::new(),
            held_by: None,
        };
        connection.circuit = self.circuit_of(&connection);
        connection
    }

    /// False if there was no such connection.
    pub async fn delete(&self, key: &ConnectionKey, revoke: bool, actor: &Actor) -> Result<bool> {
        let mut tx = store::begin(&self.pool).await?;
        let provider = self.config.providers.get(&key.provider);
        // It stays in Nango, whose next webhook must not bring it back.
        if let Some(id) =
            nango::connection_id(key).ok().filter(|_| provider.is_some_and(|it| it.is_nangos()))
        {
            nango_links::outdate(&mut tx, key, &id).await?;
        }
        let Some((connection, now)) = connections::lock_by_keys(&mut tx, &[key]).await?.pop()
        else {
            return Ok(false);
        };
        connections::delete(&mut tx, connection.id).await?;
        if revoke && provider.is_some_and(|it| !it.revoke_url.is_empty() && !it.is_nangos()) {
            revocations::insert(&mut tx, &connection).await?;
            // A refresh that is under way may yet replace the token.
            let at =
                connection.lease.map_or(now, |_| now + self.config.jobs.refresh.request_timeout);
            self.queue
                .push_for(&mut tx, Revoke { connection_id: connection.id, key: key.clone() }, at)
                .await?;
        }
        consents::withdraw(&mut tx, key).await?;
        reauth_queue::abandon(&mut tx, key, &format!("connection deleted by {actor}")).await?;
        let status = Some(connection.state.health.status());
        self.queue
            .push_all(&mut tx, self.webhooks(EventType::Deleted, &connection, status, now))
            .await?;
        Entry::new(actor, Action::Delete, Some(key)).record(&mut *tx).await?;
        tx.commit().await?;
        Ok(true)
    }
}
