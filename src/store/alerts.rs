//! Alerts, from the moment they are raised until after they are delivered.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgPool};

use super::{BindKey, PRUNE_BATCH, Result, seconds};
use crate::lifecycle::{AlertKind, ConnectionKey, Timestamp};

#[derive(Debug, Clone, Copy, Serialize, Deserialize, sqlx::Type)]
#[sqlx(transparent)]
pub struct AlertId(i64);

#[derive(sqlx::FromRow)]
pub struct Alert {
    pub kind: AlertKind,
    #[sqlx(flatten)]
    pub key: ConnectionKey,
    pub failed_at: Timestamp,
    pub last_error: String,
    pub created_at: Timestamp,
}

#[derive(sqlx::FromRow)]
pub struct Undelivered {
    #[sqlx(flatten)]
    pub alert: Alert,
    /// If an earlier alert of this connection is undelivered too, when that one is next tried.
    pub behind_until: Option<Timestamp>,
    pub now: Timestamp,
}

pub async fn insert(db: &mut PgConnection, alert: &Alert) -> Result<AlertId> {
    Ok(sqlx::query_scalar(
        "INSERT INTO regrant.alerts
             (tenant_id, provider, account_id, kind, failed_at, last_error, created_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7)
         RETURNING id",
    )
    .bind_key(&alert.key)
    .bind(alert.kind)
    .bind(alert.failed_at)
    .bind(&alert.last_error)
    .bind(alert.created_at)
    .fetch_one(db)
    .await?)
}

pub async fn undelivered(pool: &PgPool, id: AlertId) -> Result<Option<Undelivered>> {
    Ok(sqlx::query_as(
        "SELECT kind, tenant_id, provider, account_id, failed_at, last_error, created_at, now(),
                (SELECT max(coalesce(earlier.retry_at, now()))
                 FROM regrant.alerts earlier
                 WHERE (earlier.tenant_id, earlier.provider, earlier.account_id)
                       = (alert.tenant_id, alert.provider, alert.account_id)
                   AND earlier.id < alert.id AND earlier.delivered_at IS NULL) AS behind_until
         FROM regrant.alerts alert
         WHERE id = $1 AND delivered_at IS NULL",
    )
    .bind(id)
    .fetch_optional(pool)
    .await?)
}

pub async fn mark_delivered(pool: &PgPool, id: AlertId) -> Result<()> {
    let sql = "UPDATE regrant.alerts
               SET delivered_at = now(), retry_at = NULL, delivery_error = NULL WHERE id = $1";
    sqlx::query(sql).bind(id).execute(pool).await?;
    Ok(())
}

pub async fn mark_delayed(pool: &PgPool, id: AlertId, delay: Duration, error: &str) -> Result<()> {
    let sql = "UPDATE regrant.alerts
               SET retry_at = now() + make_interval(secs => $2), delivery_error = $3 WHERE id = $1";
    sqlx::query(sql).bind(id).bind(seconds(delay)).bind(error).execute(pool).await?;
    Ok(())
}

/// Deletes one batch of old, delivered alerts, and says how many.
pub async fn prune(pool: &PgPool, keep: Duration) -> Result<u64> {
    let sql = "DELETE FROM regrant.alerts WHERE id = ANY (ARRAY(
                   SELECT id FROM regrant.alerts
                   WHERE delivered_at < now() - make_interval(secs => $1)
                   LIMIT $2 FOR UPDATE SKIP LOCKED))";
    let query = sqlx::query(sql).bind(seconds(keep)).bind(PRUNE_BATCH);
    Ok(query.execute(pool).await?.rows_affected())
}
