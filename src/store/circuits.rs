//! What the connections of one client id and token host have in common.

use sqlx::PgConnection;

use super::{Result, incidents::IncidentId};
use crate::lifecycle::{ConnectionId, Timestamp};

#[derive(sqlx::FromRow)]
pub struct Circuit {
    pub name: String,
    pub suspects: Vec<ConnectionId>,
    pub streak: Vec<ConnectionId>,
    pub failing_since: Option<Timestamp>,
    pub last_failed_at: Option<Timestamp>,
    pub not_before: Option<Timestamp>,
    pub incident: Option<IncidentId>,
}

/// A circuit that has never had trouble has no row.
pub async fn find(db: &mut PgConnection, names: &[&str]) -> Result<Vec<Circuit>> {
    let sql = "SELECT name, suspects, streak, it.failing_since, last_failed_at, not_before, incidents.id AS incident
               FROM regrant.circuits it
               LEFT JOIN regrant.incidents ON circuit = name AND closed_at IS NULL
               WHERE name = ANY ($1)";
    Ok(sqlx::query_as(sql).bind(names).fetch_all(db).await?)
}

pub async fn lock(db: &mut PgConnection, name: &str) -> Result<Circuit> {
    let sql = "INSERT INTO regrant.circuits (name) VALUES ($1) ON CONFLICT (name) DO UPDATE SET name = $1";
    sqlx::query(sql).bind(name).execute(&mut *db).await?;
    // A second statement, so that it sees an incident opened while the first one waited.
    Ok(find(db, &[name]).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
}

pub async fn save(db: &mut PgConnection, circuit: &Circuit) -> Result<()> {
    let sql = "UPDATE regrant.circuits
               SET suspects = $2, streak = $3, failing_since = $4, last_failed_at = $5, not_before = $6
               WHERE name = $1";
    let query = sqlx::query(sql).bind(&circuit.name).bind(&circuit.suspects).bind(&circuit.streak);
    query
        .bind(circuit.failing_since)
        .bind(circuit.last_failed_at)
        .bind(circuit.not_before)
        .execute(db)
        .await?;
    Ok(())
}

/// Notes a success on each. Returns those that had been failing.
pub async fn clear(db: &mut PgConnection, names: &[&str]) -> Result<Vec<String>> {
    let sql = "UPDATE regrant.circuits SET suspects = '{}', streak = '{}', failing_since = NULL
               WHERE name = ANY ($1) AND failing_since IS NOT NULL RETURNING name";
    Ok(sqlx::query_scalar(sql).bind(names).fetch_all(db).await?)
}
