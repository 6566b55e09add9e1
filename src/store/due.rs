//! What the scheduler looks for.

use sqlx::{PgConnection, PgPool};

use super::Result;
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Timestamp},
    queue::{Crowded, JobId},
};

#[derive(sqlx::FromRow)]
pub struct Due {
    pub id: ConnectionId,
    #[sqlx(flatten)]
    pub key: ConnectionKey,
    pub at: Timestamp,
}

/// One look at the index, which is all that an idle scheduler does.
pub async fn any(pool: &PgPool) -> Result<bool> {
    let sql = "SELECT coalesce(min(next_refresh_at) <= now(), false) FROM regrant.connections
               WHERE next_refresh_at IS NOT NULL AND refresh_job_id IS NULL";
    Ok(sqlx::query_scalar(sql).fetch_one(pool).await?)
}

/// Locks connections that are due and have no job, longest due first. Other schedulers skip them.
pub async fn lock_due(db: &mut PgConnection, skip: &Crowded, limit: usize) -> Result<Vec<Due>> {
    Ok(sqlx::query_as(
        "SELECT id, tenant_id, provider, account_id, next_refresh_at AS at
         FROM regrant.connections
         WHERE next_refresh_at <= now() AND refresh_job_id IS NULL
           AND tenant_id <> ALL ($1) AND provider <> ALL ($2)
         ORDER BY next_refresh_at
         LIMIT $3
         FOR NO KEY UPDATE SKIP LOCKED",
    )
    .bind(&skip.tenants)
    .bind(&skip.providers)
    .bind(limit as i64)
    .fetch_all(db)
    .await?)
}

/// Gives each locked connection its job, which takes it out of the index of due ones.
pub async fn assign_jobs(db: &mut PgConnection, due: &[Due], jobs: &[JobId]) -> Result<()> {
    sqlx::query(
        "UPDATE regrant.connections
         SET refresh_job_id = ($2::text[])[array_position($1, id)]
         WHERE id = ANY ($1)",
    )
    .bind(due.iter().map(|due| due.id).collect::<Vec<_>>())
    .bind(jobs)
    .execute(db)
    .await?;
    Ok(())
}

/// Makes connections due again whose job has vanished: discarded as unreadable, or deleted by hand.
pub async fn forget_lost_jobs(pool: &PgPool) -> Result<u64> {
    // If a row gets a new job meanwhile, the outer condition is checked again and spares it.
    let forgotten = sqlx::query(
        "UPDATE regrant.connections SET refresh_job_id = NULL
         WHERE refresh_job_id = ANY (ARRAY(
             SELECT refresh_job_id FROM regrant.connections waiting
             WHERE refresh_job_id IS NOT NULL
               AND NOT EXISTS (SELECT FROM regrant.job_queue job
                               WHERE job.id = waiting.refresh_job_id)))",
    );
    Ok(forgotten.execute(pool).await?.rows_affected())
}

/// Connections that need a person, of whom nobody was told, with no job to do so. `at` is the time
/// of the failure.
pub async fn unescalated(db: &mut PgConnection) -> Result<Vec<Due>> {
    Ok(sqlx::query_as(
        "SELECT id, tenant_id, provider, account_id, needs_reauth_at AS at
         FROM regrant.connections
         WHERE status = 'needs_reauth'
           AND trouble ->> 'told' IS DISTINCT FROM 'needs_reauth'
           AND id NOT IN (SELECT (payload -> 'connection_id')::bigint FROM regrant.job_queue
                          WHERE kind = 'escalate'
                            AND jsonb_typeof(payload -> 'connection_id') = 'number')
         LIMIT 1000",
    )
    .fetch_all(db)
    .await?)
}
