//! How far each cron job has been enqueued.

use sqlx::{PgConnection, PgPool};

use super::Result;
use crate::lifecycle::Timestamp;

/// The mark, and the time now. A job seen for the first time starts from now.
pub async fn mark(pool: &PgPool, kind: &str) -> Result<(Timestamp, Timestamp)> {
    Ok(sqlx::query_as(
        "WITH first AS (INSERT INTO regrant.cron_marks VALUES ($1, now()) ON CONFLICT DO NOTHING)
         SELECT coalesce((SELECT enqueued_up_to FROM regrant.cron_marks WHERE kind = $1), now()),
                now()",
    )
    .bind(kind)
    .fetch_one(pool)
    .await?)
}

/// False if another scheduler has moved the mark first.
pub async fn advance(
    db: &mut PgConnection,
    kind: &str,
    from: Timestamp,
    to: Timestamp,
) -> Result<bool> {
    let sql = "UPDATE regrant.cron_marks SET enqueued_up_to = $3
               WHERE kind = $1 AND enqueued_up_to = $2";
    Ok(sqlx::query(sql).bind(kind).bind(from).bind(to).execute(db).await?.rows_affected() == 1)
}
