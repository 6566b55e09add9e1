//! Incidents, and the connections that wait them out.

use std::time::Duration;

use serde::Serialize;
use sqlx::{PgConnection, PgPool};

use super::{PRUNE_BATCH, Result, circuits::Circuit, seconds};
use crate::lifecycle::{ConnectionId, ProviderName, Timestamp};

#[derive(Debug, Clone, Copy, Serialize, sqlx::Type)]
#[sqlx(transparent)]
pub struct IncidentId(pub i64);

#[derive(sqlx::FromRow)]
pub struct Incident {
    pub id: IncidentId,
    pub circuit: String,
    pub provider: ProviderName,
    pub opened_at: Timestamp,
    pub last_error: String,
}

#[derive(sqlx::FromRow)]
pub struct OpenIncident {
    #[sqlx(flatten)]
    pub incident: Incident,
    pub connections_held: i64,
}

pub async fn open(
    db: &mut PgConnection,
    circuit: &Circuit,
    provider: &ProviderName,
    error: &str,
) -> Result<Incident> {
    let sql = "INSERT INTO regrant.incidents (circuit, provider, failing_since, last_error)
               VALUES ($1, $2, coalesce($3, now()), $4)
               RETURNING id, circuit, provider, opened_at, last_error";
    let query = sqlx::query_as(sql).bind(&circuit.name).bind(provider);
    Ok(query.bind(circuit.failing_since).bind(error).fetch_one(db).await?)
}

pub async fn note_failure(
    db: &mut PgConnection,
    id: IncidentId,
    error: &str,
    of_probe: bool,
) -> Result<()> {
    let sql = "UPDATE regrant.incidents SET last_error = $2, confirmed = confirmed OR $3
               WHERE id = $1 AND (last_error <> $2 OR confirmed < $3)";
    sqlx::query(sql).bind(id).bind(error).bind(of_probe).execute(db).await?;
    Ok(())
}

pub async fn close(db: &mut PgConnection, circuits: &[String]) -> Result<Vec<Incident>> {
    let sql = "UPDATE regrant.incidents SET closed_at = clock_timestamp()
               WHERE circuit = ANY ($1) AND closed_at IS NULL
               RETURNING id, circuit, provider, opened_at, last_error";
    Ok(sqlx::query_as(sql).bind(circuits).fetch_all(db).await?)
}

/// Those whose circuit no connection uses any more, after a change of config or many deletes.
pub async fn deserted(db: &mut PgConnection) -> Result<Vec<String>> {
    let sql = "SELECT circuit FROM regrant.incidents it WHERE closed_at IS NULL
               AND NOT EXISTS (SELECT FROM regrant.connections WHERE held_by = it.id)
               AND NOT EXISTS (SELECT FROM regrant.connections
                               WHERE circuit = it.circuit AND status <> 'needs_reauth' AND renewable)";
    Ok(sqlx::query_scalar(sql).fetch_all(db).await?)
}

pub async fn list_open(pool: &PgPool) -> Result<Vec<OpenIncident>> {
    let sql = "SELECT id, circuit, provider, opened_at, last_error, connections_held
               FROM regrant.open_incidents ORDER BY id LIMIT 50";
    Ok(sqlx::query_as(sql).fetch_all(pool).await?)
}

/// One look, which is all that the scheduler does while there is no incident.
pub async fn any_work(pool: &PgPool) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM regrant.incidents WHERE NOT settled)
                   OR (SELECT min(held_by) FROM regrant.connections) IS NOT NULL";
    Ok(sqlx::query_scalar(sql).fetch_one(pool).await?)
}

#[derive(sqlx::FromRow)]
pub struct Probe {
    pub circuit: String,
    pub connection: Option<ConnectionId>,
}

/// Takes the probes that are due, each with a connection to try. One that has not failed yet is
/// best, due or not: only it can tell an outage from a few broken grants.
pub async fn take_probes(pool: &PgPool, every: Duration) -> Result<Vec<Probe>> {
    let sql = "UPDATE regrant.incidents it SET next_probe_at = now() + make_interval(secs => $1)
               WHERE closed_at IS NULL AND next_probe_at <= now()
               RETURNING circuit, coalesce(
                   (SELECT id FROM (
                        (SELECT id FROM regrant.connections WHERE held_by = it.id AND trouble IS NULL LIMIT 20)
                        UNION ALL
                        (SELECT id FROM regrant.connections
                         WHERE circuit = it.circuit AND trouble IS NULL AND renewable AND held_by IS NULL
                           AND next_refresh_at IS NOT NULL AND refresh_job_id IS NULL
                         ORDER BY next_refresh_at LIMIT 20)
                    ) untried ORDER BY random() LIMIT 1),
                   (SELECT id FROM regrant.connections
                    WHERE circuit = it.circuit AND renewable AND status <> 'needs_reauth'
                    ORDER BY held_by IS NULL, trouble #>> '{last_failure,at}' LIMIT 1)) AS connection";
    Ok(sqlx::query_as(sql).bind(seconds(every)).fetch_all(pool).await?)
}

/// Makes one batch of connections due again whose incident is settled, and says how many.
pub async fn release(pool: &PgPool) -> Result<u64> {
    let sql = "UPDATE regrant.connections SET held_by = NULL WHERE id = ANY (ARRAY(
                   SELECT id FROM regrant.connections WHERE held_by IS NOT NULL
                     AND held_by <> ALL (ARRAY(SELECT id FROM regrant.incidents WHERE NOT settled))
                   LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED))";
    Ok(sqlx::query(sql).bind(PRUNE_BATCH).execute(pool).await?.rows_affected())
}

/// An incident that has closed, and whose connections have yet to be seen to.
#[derive(sqlx::FromRow)]
pub struct Unsettled {
    id: IncidentId,
    circuit: String,
    failing_since: Timestamp,
    pub confirmed: bool,
}

pub async fn unsettled(pool: &PgPool) -> Result<Vec<Unsettled>> {
    let sql = "SELECT id, circuit, failing_since, confirmed FROM regrant.incidents
               WHERE closed_at IS NOT NULL AND NOT settled";
    Ok(sqlx::query_as(sql).fetch_all(pool).await?)
}

/// The connections whose failures counted towards it, and that need no person.
pub async fn suspects(pool: &PgPool, incident: &Unsettled) -> Result<Vec<ConnectionId>> {
    let sql = "SELECT id FROM regrant.connections
               WHERE circuit = $1 AND status <> 'needs_reauth' AND trouble -> 'suspected' = 'true' ORDER BY id";
    Ok(sqlx::query_scalar(sql).bind(&incident.circuit).fetch_all(pool).await?)
}

/// The connections that it had sent to a person.
pub async fn escalated(db: &mut PgConnection, incident: &Unsettled) -> Result<Vec<ConnectionId>> {
    let sql = "SELECT id FROM regrant.connections
               WHERE circuit = $1 AND status = 'needs_reauth' AND needs_reauth_at >= $2
                 AND trouble #>> '{last_failure,class}' <> 'terminal'";
    let query = sqlx::query_scalar(sql).bind(&incident.circuit).bind(incident.failing_since);
    Ok(query.fetch_all(db).await?)
}

/// False if another scheduler has settled it.
pub async fn settle(db: &mut PgConnection, incident: &Unsettled) -> Result<bool> {
    let sql = "UPDATE regrant.incidents SET settled = true WHERE id = $1 AND NOT settled";
    Ok(sqlx::query(sql).bind(incident.id).execute(db).await?.rows_affected() == 1)
}
