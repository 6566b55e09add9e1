//! The queue of connections that need a person. Rows change under their connection's lock.

use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgPool};

use super::{
    BindKey, Result,
    api_keys::Tenants,
    listing::{Page, PageRequest},
};
use crate::lifecycle::{ConnectionKey, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum RowStatus {
    Queued,
    InProgress,
    Resolved,
    Abandoned,
}

#[derive(Serialize, sqlx::FromRow)]
pub struct QueueRow {
    pub id: i64,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub key: ConnectionKey,
    pub failed_at: Timestamp,
    pub last_error: String,
    pub status: RowStatus,
    pub resolved_at: Option<Timestamp>,
    pub resolved_by: Option<String>,
    pub notes: Option<String>,
}

macro_rules! update_open_row {
    ($assignments:literal) => {
        concat!(
            "UPDATE regrant.oauth_reauth_queue SET ",
            $assignments,
            " WHERE (tenant_id, provider, account_id) = ($1, $2, $3)
                AND status IN ('queued', 'in_progress')"
        )
    };
}

pub async fn open(
    db: &mut PgConnection,
    key: &ConnectionKey,
    failed_at: Timestamp,
    last_error: &str,
) -> Result<()> {
    sqlx::query(
        "INSERT INTO regrant.oauth_reauth_queue (tenant_id, provider, account_id, failed_at, last_error)
         VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT DO NOTHING",
    )
    .bind_key(key)
    .bind(failed_at)
    .bind(last_error)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn set_error(db: &mut PgConnection, key: &ConnectionKey, last_error: &str) -> Result<()> {
    let sql = update_open_row!("last_error = $4");
    sqlx::query(sql).bind_key(key).bind(last_error).execute(db).await?;
    Ok(())
}

pub async fn resolve(db: &mut PgConnection, key: &ConnectionKey, by: &str) -> Result<()> {
    let sql =
        update_open_row!("status = 'resolved', resolved_at = clock_timestamp(), resolved_by = $4");
    sqlx::query(sql).bind_key(key).bind(by).execute(db).await?;
    Ok(())
}

/// An abandoned row has no `resolved_at`, so that it never counts as a fix.
pub async fn abandon(db: &mut PgConnection, key: &ConnectionKey, note: &str) -> Result<()> {
    let sql = update_open_row!("status = 'abandoned', notes = concat_ws(E'\\n', notes, $4::text)");
    sqlx::query(sql).bind_key(key).bind(note).execute(db).await?;
    Ok(())
}

/// Oldest first.
pub async fn list(
    pool: &PgPool,
    tenants: &Tenants,
    status: Option<RowStatus>,
    page: PageRequest,
) -> Result<Page<QueueRow>> {
    let rows: Vec<QueueRow> = sqlx::query_as(
        "SELECT id, tenant_id, provider, account_id, failed_at, last_error, status, resolved_at,
                resolved_by, notes
         FROM regrant.oauth_reauth_queue
         WHERE ($1::text[] IS NULL OR tenant_id = ANY ($1))
           AND ($2::text IS NULL OR status = $2)
           AND ($3 = 0 OR (failed_at, id) >
                          (SELECT failed_at, id FROM regrant.oauth_reauth_queue WHERE id = $3))
         ORDER BY failed_at, id LIMIT $4",
    )
    .bind(tenants.only())
    .bind(status)
    .bind(page.after)
    .bind(page.rows())
    .persistent(false)
    .fetch_all(pool)
    .await?;
    Ok(page.page(rows, |row| row.id))
}
