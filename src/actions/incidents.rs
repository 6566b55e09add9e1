//! Applies events to circuits, sends their incidents' probes, and resumes connections afterwards.

use sqlx::PgConnection;

use super::{Keeper, change::Change, jobs::Validate};
use crate::{
    lifecycle::{
        AlertKind, Candidate, Circuit, Effect, Event, Host, IncidentNews, ProviderName, Timestamp,
    },
    store::{
        self, Result,
        alerts::{self, Alert},
        circuits::{self, StoredCircuit},
        connections::{self, IfLocked},
        incidents::{self, IncidentRow},
        processes::Ability,
    },
};

/// The circuits that one transaction deals with. They are read without a lock, since most events
/// leave a circuit as it is.
pub(super) struct Circuits {
    host: Host,
    known: Vec<StoredCircuit>,
}

impl Circuits {
    pub async fn read(db: &mut PgConnection, host: Host, names: &[&str]) -> Result<Self> {
        Ok(Self { host, known: circuits::find(db, host, names).await? })
    }

    /// At the token hosts of these connections.
    pub async fn of(db: &mut PgConnection, changes: &[Change<'_>]) -> Result<Self> {
        let mut names: Vec<&str> =
            changes.iter().map(|it| it.connection.circuit.as_str()).collect();
        names.dedup();
        Self::read(db, Host::Token, &names).await
    }

    pub fn get(&self, name: &str) -> StoredCircuit {
        self.known.iter().find(|it| it.name == name).cloned().unwrap_or_else(|| StoredCircuit {
            name: name.into(),
            circuit: Circuit::new(self.host),
            incident_id: None,
        })
    }

    /// Runs `rule` on the circuit. If that changes it, it is locked, `rule` runs again on what the
    /// lock finds, and the result is saved with the alert of an incident that it opens or closes.
    async fn decide<T>(
        &mut self,
        (keeper, db): (&Keeper, &mut PgConnection),
        (name, provider): (&str, &ProviderName),
        now: Timestamp,
        rule: impl Fn(&mut Circuit) -> T,
    ) -> Result<T> {
        let before = self.get(name).circuit;
        let mut after = before.clone();
        let decision = rule(&mut after);
        if after == before {
            return Ok(decision);
        }

        let mut stored = circuits::lock(db, self.host, name).await?;
        let decision = rule(&mut stored.circuit);
        let (was_open, is_open) = (stored.incident_id.is_some(), stored.circuit.incident.is_some());
        let incident_id = circuits::save(db, &stored, provider).await?;
        if let Some(id) = incident_id.filter(|_| was_open != is_open) {
            let kind = if is_open { AlertKind::IncidentOpened } else { AlertKind::IncidentClosed };
            let mut alert = Alert::of_incident(kind, incidents::find(db, id).await?);
            if is_open && self.host == Host::Token {
                let suspects = connections::find_all(&mut *db, &stored.circuit.suspects).await?;
                let in_doubt = suspects
                    .iter()
                    .filter(|it| keeper.context(&it.key.provider, now).may_lose_grant(&it.state));
                alert.name_grants_in_doubt(in_doubt.map(|it| &it.key));
            }
            keeper.raise(db, alert, now).await?;
        }
        stored.incident_id = incident_id.filter(|_| is_open);
        self.known.retain(|it| it.name != name);
        self.known.push(stored);
        Ok(decision)
    }

    /// Applies an event to a connection and to the circuit of this name.
    pub async fn apply(
        &mut self,
        db: &mut PgConnection,
        name: &str,
        change: &mut Change<'_>,
        event: Event,
    ) -> Result<()> {
        let (connection, context) = (&change.connection, change.context());
        let rule = |circuit: &mut Circuit| {
            circuit.on(connection.member(), connection.state.clone(), event.clone(), &context)
        };
        let circuit = (name, &connection.key.provider);
        let transition = self.decide((change.keeper, db), circuit, change.now, rule).await?;
        for effect in &transition.effects {
            match effect {
                Effect::AwaitIncident => change.connection.held_by = self.get(name).incident_id,
                Effect::Incident(IncidentNews::Opened { suspects }) => {
                    alerts::fold(db, suspects).await?
                }
                _ => {}
            }
        }
        change.take(transition);
        Ok(())
    }
}

impl Keeper {
    /// Sends the probes that are due, and winds up incidents that are over.
    pub async fn tend_incidents(&self) -> Result<()> {
        for incident in incidents::unsettled(&self.pool).await? {
            let Some(closed_at) = incident.closed_at else {
                self.probe(&incident).await?;
                continue;
            };
            let affected = incidents::affected(&self.pool, &incident, closed_at).await?;
            self.apply_to_all(&affected, incident.host.recovery()).await?;
            incidents::settle(&self.pool, incident.id).await?;
        }
        Ok(())
    }

    async fn probe(&self, incident: &IncidentRow) -> Result<()> {
        if self.only_a_peer_has(&Ability::Provider(incident.provider.clone())) {
            return Ok(());
        }
        let (name, host) = (incident.circuit.as_str(), incident.host);
        let mut tx = store::begin(&self.pool).await?;
        let mut circuits = Circuits::read(&mut tx, host, &[name]).await?;
        let (circuit, now) = (circuits.get(name).circuit, store::now(&mut tx).await?);
        let context = self.context(&incident.provider, now);
        let Some(turn) = circuit.probe_turn(&context) else { return Ok(()) };

        let ids = incidents::probe_candidates(&mut tx, incident, &circuit, turn).await?;
        // A change of config may have given some of them another client id or host.
        let (members, moved): (Vec<_>, Vec<_>) = connections::find_all(&mut *tx, &ids)
            .await?
            .into_iter()
            .partition(|it| self.circuit_at(host, it) == name);
        let candidates: Vec<Candidate> = members
            .iter()
            .map(|it| Candidate {
                member: it.member(),
                state: &it.state,
                context: self.context(&it.key.provider, now),
            })
            .collect();
        let rule = |circuit: &mut Circuit| circuit.choose_probe(&candidates, &context);
        let chosen =
            circuits.decide((self, &mut tx), (name, &incident.provider), now, rule).await?;

        let mut changes = Vec::new();
        match (chosen.map(|position| &members[position]), host) {
            (Some(probe), Host::Token) => {
                // No wait, since the circuit is locked. One that has changed is chosen again, or not.
                changes = self.lock(&mut tx, &[probe.id], IfLocked::Skip).await?;
                match changes.first_mut().filter(|it| it.connection.state == probe.state) {
                    Some(change) => change.apply(Event::Probe),
                    None => return Ok(()),
                }
            }
            (Some(probe), Host::Validation) => {
                let job = Validate { probe: true, ..Validate::of(probe) };
                self.queue.push(&mut tx, job, now).await?;
            }
            (None, _) => {}
        }
        if host == Host::Token && !moved.is_empty() {
            // Writing them back lifts their hold.
            let ids: Vec<_> = moved.iter().map(|it| it.id).collect();
            changes.extend(self.lock(&mut tx, &ids, IfLocked::Skip).await?);
        }
        self.commit(tx, changes).await
    }
}
