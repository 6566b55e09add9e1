//! The transaction before a refresh: it takes the lease and records the intent.

use std::time::Duration;

use sqlx::PgConnection;

use super::{Keeper, change::Change};
use crate::{
    lifecycle::{Ask, ConnectionId, ConnectionKey, Effect, Event, Timestamp},
    provider::{Params, Tokens},
    queue::JobId,
    store::{
        self, Keyring, KeyringError, Result,
        circuits::{self, Circuit},
        connections::Busy,
        leases::{Lease, LeaseId},
    },
};

/// With this many connections failing and none succeeding, no more start until those have
/// finished their cycles. Otherwise thousands would be sent before an incident could open.
pub(super) const MOST_SUSPECTS: usize = 20;
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(1);

pub enum Start {
    Call(Box<Attempt>),
    /// Another attempt holds the lease, or an outage is suspected.
    Wait(Duration),
    /// This job is not the connection's current one, or the connection is gone.
    Stale,
    /// The rules moved the connection on without a call.
    NoCall,
    /// A key that we lack is our fault and not the grant's, so nothing has changed.
    Unreadable(KeyringError),
}

/// A lease and a recorded intent, and what the call needs.
pub struct Attempt {
    pub connection: ConnectionId,
    pub key: ConnectionKey,
    pub lease: LeaseId,
    pub sent_at: Timestamp,
    pub lateness: Duration,
    pub tokens: Tokens,
    pub params: Params,
    pub expires_at: Option<Timestamp>,
    /// The attempt before this one failed.
    pub is_retry: bool,
    pub(super) version: i64,
}

impl Keeper {
    /// One answer for each job, in order. None for a connection that was skipped, and may be busy.
    pub async fn start_attempts(
        &self,
        keyring: &Keyring,
        jobs: &[(ConnectionId, JobId)],
        busy: Busy,
    ) -> Result<Vec<Option<Start>>> {
        let mut tx = store::begin(&self.pool).await?;
        let mut locked =
            self.lock(&mut tx, &jobs.iter().map(|(id, _)| *id).collect::<Vec<_>>(), busy).await?;
        let names: Vec<&str> =
            locked.iter().map(|change| change.connection.circuit.as_str()).collect();
        let circuits = circuits::find(&mut tx, &names).await?;

        let (mut starts, mut changes) = (Vec::new(), Vec::new());
        for (id, job) in jobs {
            let own =
                |it: &Change| it.connection.id == *id && it.connection.job.as_ref() == Some(job);
            let Some(mut change) = locked.iter().position(own).map(|at| locked.swap_remove(at))
            else {
                starts.push((busy == Busy::Wait).then_some(Start::Stale));
                continue;
            };
            let circuit = circuits.iter().find(|circuit| circuit.name == change.connection.circuit);
            let start = match self.wait_for_holder(&mut tx, &change).await? {
                Some(wait) => Start::Wait(wait),
                None => self.start(keyring, &mut change, circuit),
            };
            changes.extend(matches!(start, Start::Call(_) | Start::NoCall).then_some(change));
            starts.push(Some(start));
        }
        self.commit(tx, changes).await?;
        Ok(starts)
    }

    /// None if there is no lease, or it may be taken over.
    async fn wait_for_holder(
        &self,
        db: &mut PgConnection,
        Change { connection, now, .. }: &Change<'_>,
    ) -> Result<Option<Duration>> {
        let Some(lease) = connection.lease else { return Ok(None) };
        if let Ok(left) = (lease.until - now).to_std() {
            // A holder that is alive usually lets go long before its lease ends.
            return Ok(Some(left.min(LOOK_AGAIN_AFTER)));
        }
        let context = self.context(&connection.key.provider, *now);
        let waits = context.waits_for_stalled_holder(&connection.state)
            && lease.owner().is_connected(db).await?;
        Ok(waits.then_some(LOOK_AGAIN_AFTER))
    }

    fn start(&self, keyring: &Keyring, change: &mut Change, circuit: Option<&Circuit>) -> Start {
        let now = change.now;
        change.connection.lease = None;
        if let Some(start) = circuit.and_then(|circuit| self.hold_back(change, circuit)) {
            return start;
        }
        let due_at = change.connection.state.next.at().unwrap_or(now);
        change.apply(Event::Due);
        if !change.effects.contains(&Effect::CallProvider) {
            return Start::NoCall;
        }

        let connection = &mut change.connection;
        let tokens = match connection.grant.secrets.open(keyring, &connection.key) {
            Ok(tokens) => tokens,
            Err(error) => return Start::Unreadable(error),
        };
        let lease = connection.lease.insert(Lease::new(now + self.config.jobs.refresh.lease));
        Start::Call(Box::new(Attempt {
            connection: connection.id,
            key: connection.key.clone(),
            lease: lease.id,
            sent_at: now,
            lateness: (now - due_at).to_std().unwrap_or_default(),
            tokens,
            params: connection.grant.params.clone(),
            expires_at: connection.state.token.expires_at,
            is_retry: connection.state.trouble.last_failure.is_some(),
            version: connection.grant.version,
        }))
    }

    /// Some if the trouble of other connections keeps this one from calling.
    fn hold_back(&self, change: &mut Change, circuit: &Circuit) -> Option<Start> {
        let (now, state) = (change.now, &change.connection.state);
        if !change.foresee(Event::Due).effects.contains(&Effect::CallProvider) {
            return None;
        }
        if let Some(until) = circuit.not_before.filter(|until| *until > now) {
            change.apply(Event::Limited { until });
            return Some(Start::NoCall);
        }
        if state.trouble.probing || state.ask == Ask::Waiting {
            return None;
        }
        if let Some(incident) = circuit.incident {
            change.apply(Event::Held);
            change.connection.held_by = Some(incident);
            return Some(Start::NoCall);
        }
        let cycle = self.config.jobs.lifecycle.cycle_limit;
        let suspected = circuit.suspects.len() >= MOST_SUSPECTS
            && !circuit.suspects.contains(&change.connection.id)
            && circuit.last_failed_at.is_some_and(|at| at + cycle > now);
        suspected.then_some(Start::Wait(LOOK_AGAIN_AFTER))
    }
}
