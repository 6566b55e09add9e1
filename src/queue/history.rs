//! Moves finished jobs out of the live table, and forgets them in time.

use sqlx::PgPool;

use super::{JobId, Kind, Queue, claim::Claimant};
use crate::store::PRUNE_BATCH;

#[derive(Clone, Copy, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Ending {
    Done,
    Discarded,
}

impl Claimant {
    /// Does nothing if a peer has taken the job over; the peer's run will end it.
    pub async fn finish(&self, id: &JobId, ending: Ending, result: &str) -> sqlx::Result<()> {
        sqlx::query(
            "WITH finished AS (DELETE FROM apalis.jobs WHERE id = $1 AND lock_by = $2 RETURNING *)
             INSERT INTO regrant.job_history
                 (id, kind, payload, outcome, result, failed_runs, worker, run_at, started_at)
             SELECT id, $3, regrant.payload_json(job), $4, $5, attempts, lock_by, run_at, lock_at
             FROM finished",
        )
        .bind(id)
        .bind(&self.worker_id)
        .bind(self.kind.as_ref())
        .bind(ending)
        .bind(result)
        .execute(&self.pool)
        .await?;
        Ok(())
    }
}

impl Queue {
    /// Deletes one batch of history that is past `keep_history`, and says how many rows.
    pub async fn prune_history(&self, pool: &PgPool, kind: Kind) -> sqlx::Result<u64> {
        let pruned = sqlx::query(
            "DELETE FROM regrant.job_history WHERE ctid = ANY (ARRAY(
                 SELECT ctid FROM regrant.job_history
                 WHERE kind = $1 AND finished_at < now() - make_interval(secs => $2)
                 LIMIT $3 FOR UPDATE SKIP LOCKED))",
        )
        .bind(kind.as_ref())
        .bind(self.policy(kind).keep_history.as_secs_f64())
        .bind(PRUNE_BATCH)
        .execute(pool)
        .await?;
        Ok(pruned.rows_affected())
    }

    /// Forgets workers that died long ago and hold no job.
    pub async fn prune_workers(&self, pool: &PgPool) -> sqlx::Result<u64> {
        let pruned = sqlx::query(
            "DELETE FROM apalis.workers worker
             WHERE storage_name = 'regrant' AND last_seen < now() - interval '1 hour'
               AND NOT EXISTS (SELECT FROM apalis.jobs WHERE lock_by = worker.id)",
        );
        Ok(pruned.execute(pool).await?.rows_affected())
    }
}
