//! Opening and closing incidents, and moving the connections that they hold.

use std::time::Duration;

use sqlx::PgConnection;

use super::{Keeper, change::Change, start::MOST_SUSPECTS};
use crate::{
    lifecycle::{Action, AlertKind, Asker, ConnectionId, Effect, Event, Fault},
    provider::LimitScope,
    store::{
        self, Result,
        alerts::Alert,
        circuits,
        connections::Busy,
        incidents::{self, Probe},
    },
};

impl Keeper {
    /// Counts a failure against the connection's circuit. True if an incident is now open.
    pub(super) async fn note_failure(
        &self,
        db: &mut PgConnection,
        change: &Change<'_>,
        fault: &Fault,
        took: Duration,
    ) -> Result<bool> {
        let (connection, now) = (&change.connection, change.now);
        let provider = &connection.key.provider;
        let per_app = self
            .config
            .providers
            .get(provider)
            .is_some_and(|it| it.rate_limit_scope == LimitScope::App || it.is_nangos());
        let action = self.config.jobs.lifecycle.action(fault.class);
        if action == Action::NeedsReauth || (action == Action::Wait && !per_app) {
            return Ok(false);
        }

        let mut circuit = circuits::lock(db, &connection.circuit).await?;
        let alone =
            change.foresee(Event::Failed { fault: fault.clone(), took, in_incident: false });
        let error =
            alone.state.trouble.last_failure.map(|failure| failure.to_string()).unwrap_or_default();
        if action == Action::Wait {
            circuit.not_before = circuit.not_before.max(alone.state.trouble.not_before);
        } else if let Some(incident) = circuit.incident {
            incidents::note_failure(db, incident, &error, connection.state.trouble.probing).await?;
            return Ok(true);
        } else if !connection.state.trouble.suspected {
            circuit.failing_since.get_or_insert(now);
            circuit.last_failed_at = Some(now);
            if circuit.suspects.len() < MOST_SUSPECTS && !circuit.suspects.contains(&connection.id)
            {
                circuit.suspects.push(connection.id);
            }
            if alone.effects.contains(&Effect::JoinStreak)
                && !circuit.streak.contains(&connection.id)
            {
                circuit.streak.push(connection.id);
            }
            if circuit.streak.len() >= self.config.jobs.refresh.incident_after.get().into() {
                let incident = incidents::open(db, &circuit, provider, &error).await?;
                circuit.incident = Some(incident.id);
                self.raise(db, Alert::of_incident(AlertKind::IncidentOpened, incident), now)
                    .await?;
            }
        }
        circuits::save(db, &circuit).await?;
        Ok(circuit.incident.is_some())
    }

    pub(super) async fn note_successes(
        &self,
        db: &mut PgConnection,
        circuits: &[String],
    ) -> Result<()> {
        let mut names: Vec<&str> = circuits.iter().map(String::as_str).collect();
        names.dedup();
        let mended =
            if names.is_empty() { Vec::new() } else { circuits::clear(db, &names).await? };
        if mended.is_empty() {
            return Ok(());
        }
        for incident in incidents::close(db, &mended).await? {
            let now = store::now(db).await?;
            self.raise(db, Alert::of_incident(AlertKind::IncidentClosed, incident), now).await?;
        }
        Ok(())
    }

    /// Sends the probes that are due, and winds up incidents that are over.
    pub async fn tend_incidents(&self) -> Result<()> {
        for probe in
            incidents::take_probes(&self.pool, self.config.jobs.refresh.probe_every).await?
        {
            self.send_probe(probe).await?;
        }
        for incident in incidents::unsettled(&self.pool).await? {
            if incident.confirmed {
                let suspects = incidents::suspects(&self.pool, &incident).await?;
                self.apply_to_all(&suspects, Event::Excused).await?;
            }
            let mut tx = store::begin(&self.pool).await?;
            if incidents::settle(&mut tx, &incident).await? {
                let escalated = incidents::escalated(&mut tx, &incident).await?;
                self.apply_to(&mut tx, &escalated, Event::Asked(Asker::Repair)).await?;
                tx.commit().await?;
            }
        }
        Ok(())
    }

    /// Closes the incident if its circuit is out of use, since no success would ever do that.
    async fn send_probe(&self, Probe { circuit, connection }: Probe) -> Result<()> {
        let mut tx = store::begin(&self.pool).await?;
        let mut changes = self.lock(&mut tx, connection.as_slice(), Busy::Wait).await?;
        let out_of_use = match changes.first_mut() {
            // The config now has another client id or host.
            Some(change) if change.connection.circuit != circuit => vec![circuit],
            Some(change) => {
                change.apply(Event::Asked(Asker::Probe));
                Vec::new()
            }
            None => incidents::deserted(&mut tx).await?,
        };
        self.note_successes(&mut tx, &out_of_use).await?;
        self.commit(tx, changes).await
    }

    async fn apply_to(
        &self,
        db: &mut PgConnection,
        ids: &[ConnectionId],
        event: Event,
    ) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let mut changes = self.lock(db, ids, Busy::Wait).await?;
        changes.iter_mut().for_each(|change| change.apply(event.clone()));
        self.write(db, changes).await
    }

    pub async fn apply_to_all(&self, ids: &[ConnectionId], event: Event) -> Result<()> {
        for ids in ids.chunks(200) {
            let mut tx = store::begin(&self.pool).await?;
            self.apply_to(&mut tx, ids, event.clone()).await?;
            tx.commit().await?;
        }
        Ok(())
    }
}
