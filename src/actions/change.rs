//! Applies events to a locked connection, and commits its state with the work that follows.

use super::Keeper;
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Effect, Event, Timestamp},
    queue::jobs::{Escalate, RefreshAttempt, SendAlert},
    store::{
        self, Result, Tx,
        alerts::{self, Alert},
        audit::{Action, Actor, Entry},
        connections::{self, Connection, Locked},
        reauth_queue,
    },
};

/// Dropping it changes nothing.
pub(super) struct Change<'a> {
    keeper: &'a Keeper,
    actor: &'a Actor,
    pub tx: Tx,
    pub connection: Connection,
    pub now: Timestamp,
    pub effects: Vec<Effect>,
}

impl Keeper {
    pub(super) async fn change<'a>(
        &'a self,
        id: ConnectionId,
        actor: &'a Actor,
    ) -> Result<Option<Change<'a>>> {
        let mut tx = store::begin(&self.pool).await?;
        let locked = connections::lock(&mut tx, id).await?;
        Ok(locked.map(|locked| Change::new(self, actor, tx, locked)))
    }

    pub(super) async fn change_by_key<'a>(
        &'a self,
        key: &ConnectionKey,
        actor: &'a Actor,
    ) -> Result<Option<Change<'a>>> {
        let mut tx = store::begin(&self.pool).await?;
        let locked = connections::lock_by_key(&mut tx, key).await?;
        Ok(locked.map(|locked| Change::new(self, actor, tx, locked)))
    }
}

impl<'a> Change<'a> {
    pub fn new(keeper: &'a Keeper, actor: &'a Actor, tx: Tx, (connection, now): Locked) -> Self {
        Self { keeper, actor, tx, connection, now, effects: Vec::new() }
    }

    pub fn apply(&mut self, event: Event) {
        let context = self.keeper.context(&self.connection.key.provider, self.now);
        let transition = self.connection.state.clone().on(event, &context);
        self.connection.state = transition.state;
        self.effects.extend(transition.effects);
    }

    pub async fn audit(
        &mut self,
        action: Action,
        result: &str,
        detail: Option<&str>,
    ) -> Result<()> {
        let connection = Some(&self.connection.key);
        Entry { actor: self.actor, action, connection, result, detail }.record(&mut self.tx).await
    }

    pub async fn commit(mut self) -> Result<Connection> {
        for effect in std::mem::take(&mut self.effects) {
            self.carry_out(effect).await?;
        }
        connections::update(&mut self.tx, &self.connection).await?;
        self.tx.commit().await?;
        Ok(self.connection)
    }

    async fn carry_out(&mut self, effect: Effect) -> Result<()> {
        let (db, queue, now) = (&mut *self.tx, &self.keeper.queue, self.now);
        let (connection_id, key) = (self.connection.id, self.connection.key.clone());
        match effect {
            // The refresh job makes the call, once this has committed.
            Effect::CallProvider => {}
            Effect::EnqueueAttempt { at } => {
                let job = RefreshAttempt { connection_id, key };
                self.connection.job = Some(queue.push_for(db, job, at).await?);
            }
            Effect::EnqueueEscalation { failed_at } => {
                queue.push(db, Escalate { connection_id, key, failed_at }, now).await?;
            }
            Effect::OpenQueueRow { failed_at, last_error } => {
                reauth_queue::open(db, &key, failed_at, &last_error).await?;
            }
            Effect::UpdateQueueRow { last_error } => {
                reauth_queue::set_error(db, &key, &last_error).await?;
            }
            Effect::ResolveQueueRow => {
                reauth_queue::resolve(db, &key, &self.actor.to_string()).await?;
            }
            Effect::Alert { kind, since, last_error } => {
                let alert = Alert { kind, key, failed_at: since, last_error, created_at: now };
                let alert_id = alerts::insert(db, &alert).await?;
                queue.push(db, SendAlert { alert_id, key: alert.key }, now).await?;
            }
        }
        Ok(())
    }
}
