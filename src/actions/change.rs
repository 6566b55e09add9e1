//! Applies events to locked connections, and writes their state with the work that follows.

use sqlx::PgConnection;

use super::Keeper;
use crate::{
    lifecycle::{
        AlertKind, ConnectionId, ConnectionKey, Effect, Event, Status, Timestamp, Transition,
    },
    notify::EventType,
    queue::jobs::{Escalate, RefreshAttempt, Validate},
    store::{
        Result, Tx,
        alerts::Alert,
        audit::{self, Action, Actor, Entry},
        connections::{self, Busy, Connection, Found},
        consents, reauth_queue,
    },
};

/// Dropping it changes nothing.
pub(super) struct Change<'a> {
    keeper: &'a Keeper,
    actor: &'a Actor,
    pub connection: Connection,
    pub now: Timestamp,
    pub effects: Vec<Effect>,
    pub entries: Vec<Entry>,
    status_before: Status,
    version_before: i64,
}

impl Keeper {
    pub(super) fn change<'a>(
        &'a self,
        (mut connection, now): Found,
        actor: &'a Actor,
    ) -> Change<'a> {
        connection.circuit = self.circuit_of(&connection);
        Change {
            keeper: self,
            actor,
            now,
            effects: Vec::new(),
            entries: Vec::new(),
            status_before: connection.state.health.status(),
            version_before: connection.grant.version,
            connection,
        }
    }

    pub(super) fn circuit_of(&self, Connection { key, grant, .. }: &Connection) -> String {
        match self.config.providers.get(&key.provider) {
            Some(provider) => provider.circuit(grant.secrets.client_id.as_deref(), &grant.params),
            None => key.provider.to_string(),
        }
    }

    pub(super) async fn lock<'a>(
        &'a self,
        db: &mut PgConnection,
        ids: &[ConnectionId],
        busy: Busy,
    ) -> Result<Vec<Change<'a>>> {
        let found = connections::lock(db, ids, busy).await?;
        Ok(found.into_iter().map(|found| self.change(found, &Actor::Worker)).collect())
    }

    pub(super) async fn lock_by_key<'a>(
        &'a self,
        db: &mut PgConnection,
        key: &ConnectionKey,
        actor: &'a Actor,
    ) -> Result<Option<Change<'a>>> {
        Ok(connections::lock_by_keys(db, &[key])
            .await?
            .pop()
            .map(|found| self.change(found, actor)))
    }

    pub(super) async fn write(
        &self,
        db: &mut PgConnection,
        mut changes: Vec<Change<'_>>,
    ) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (mut entries, mut validations, mut events) = (Vec::new(), Vec::new(), Vec::new());
        for change in &mut changes {
            for effect in std::mem::take(&mut change.effects) {
                change.carry_out(db, effect, &mut validations).await?;
            }
            entries.append(&mut change.entries);
            let (connection, before) = (&change.connection, Some(change.status_before));
            for (kind, happened) in [
                (
                    EventType::StatusChanged,
                    connection.state.health.status() != change.status_before,
                ),
                (EventType::Refreshed, connection.grant.version != change.version_before),
            ] {
                events.extend(
                    happened
                        .then(|| self.webhooks(kind, connection, before, change.now))
                        .into_iter()
                        .flatten(),
                );
            }
        }
        connections::update(
            db,
            &changes.iter().map(|change| &change.connection).collect::<Vec<_>>(),
        )
        .await?;
        self.queue.push_all(db, validations).await?;
        self.queue.push_all(db, events).await?;
        audit::record(db, &entries).await
    }

    pub(super) async fn commit(&self, mut tx: Tx, changes: Vec<Change<'_>>) -> Result<()> {
        self.write(&mut tx, changes).await?;
        Ok(tx.commit().await?)
    }
}

impl Change<'_> {
    /// What an event would do.
    pub fn foresee(&self, event: Event) -> Transition {
        let context = self.keeper.context(&self.connection.key.provider, self.now);
        self.connection.state.clone().on(event, &context)
    }

    pub fn apply(&mut self, event: Event) {
        let transition = self.foresee(event);
        self.connection.state = transition.state;
        self.effects.extend(transition.effects);
    }

    pub fn audit(&mut self, action: Action, finish: impl FnOnce(Entry) -> Entry) {
        self.entries.push(finish(Entry::new(self.actor, action, Some(&self.connection.key))));
    }

    async fn carry_out(
        &mut self,
        db: &mut PgConnection,
        effect: Effect,
        validations: &mut Vec<(Validate, Timestamp)>,
    ) -> Result<()> {
        let (queue, now) = (&self.keeper.queue, self.now);
        let (connection_id, key) = (self.connection.id, self.connection.key.clone());
        match effect {
            // The refresh job makes the call once this has committed, and its save keeps the streak.
            Effect::CallProvider | Effect::JoinStreak => {}
            Effect::EnqueueAttempt { at } => {
                self.connection.job =
                    Some(queue.push_for(db, RefreshAttempt { connection_id, key }, at).await?);
            }
            Effect::EnqueueValidation { again } => {
                validations
                    .push((Validate { key, version: self.connection.grant.version, again }, now));
            }
            Effect::EnqueueEscalation { failed_at } => {
                queue.push(db, Escalate { connection_id, key, failed_at }, now).await?;
                let cause = self.connection.state.trouble.summary();
                self.audit(Action::Escalate, |entry| entry.detail(cause));
            }
            Effect::OpenQueueRow { failed_at, last_error } => {
                reauth_queue::open(db, &key, failed_at, &last_error).await?
            }
            Effect::UpdateQueueRow { last_error } => {
                reauth_queue::set_error(db, &key, &last_error).await?
            }
            Effect::ResolveQueueRow => {
                consents::expire_emailed(db, &key).await?;
                reauth_queue::resolve(db, &key, &self.actor.to_string()).await?
            }
            Effect::Alert { kind, since, detail } => {
                let detail =
                    if kind == AlertKind::Recovered { self.actor.to_string() } else { detail };
                self.keeper.raise(db, Alert::of_connection(kind, key, since, detail), now).await?;
            }
        }
        Ok(())
    }
}
