//! How long re-authorizations take.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};

use super::Result;
use crate::lifecycle::Timestamp;

/// The percentiles are absent, not zero, when nothing was resolved.
#[derive(Serialize, sqlx::FromRow)]
pub struct Report {
    pub window_start: Timestamp,
    pub window_end: Timestamp,
    pub resolved: i64,
    pub p50_seconds: Option<f64>,
    pub p95_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

pub async fn measure(db: &mut PgConnection, start: Timestamp, end: Timestamp) -> Result<Report> {
    Ok(sqlx::query_as(
        "SELECT $1 AS window_start, $2 AS window_end, count(*) AS resolved,
                percentile_cont(0.50) WITHIN GROUP (ORDER BY seconds) AS p50_seconds,
                percentile_cont(0.95) WITHIN GROUP (ORDER BY seconds) AS p95_seconds,
                percentile_cont(0.99) WITHIN GROUP (ORDER BY seconds) AS p99_seconds
         FROM (SELECT extract(epoch FROM resolved_at - failed_at)::float8 AS seconds
               FROM regrant.oauth_reauth_queue
               WHERE status = 'resolved' AND resolved_at > $1 AND resolved_at <= $2) fixes",
    )
    .bind(start)
    .bind(end)
    .fetch_one(db)
    .await?)
}

/// False if this window has its row already.
pub async fn record(db: &mut PgConnection, report: &Report) -> Result<bool> {
    let sql = "INSERT INTO regrant.decision_log (kind, data) VALUES ('reauth_sla', $1)
               ON CONFLICT DO NOTHING";
    Ok(sqlx::query(sql).bind(Json(report)).execute(db).await?.rows_affected() == 1)
}
