//! Turns at something with a rate limit, shared by the whole fleet.

use std::time::Duration;

use sqlx::{PgExecutor, PgPool};

use super::{Result, seconds};

pub enum Turn {
    /// Ours, after this wait.
    In(Duration),
    /// Not ours. The next is this far off.
    Later(Duration),
}

/// Takes the next turn if it begins within `horizon`, and puts the one after it `gap` later.
pub async fn take(pool: &PgPool, name: &str, gap: Duration, horizon: Duration) -> Result<Turn> {
    let sql = "INSERT INTO regrant.pacing AS it VALUES ($1, clock_timestamp() + make_interval(secs => $2))
               ON CONFLICT (name) DO UPDATE
               SET next_at = greatest(it.next_at, clock_timestamp()) + make_interval(secs => $2)
               WHERE it.next_at <= clock_timestamp() + make_interval(secs => $3)
               RETURNING extract(epoch FROM next_at - clock_timestamp())::float8 - $2";
    let query = sqlx::query_scalar(sql).bind(name).bind(seconds(gap)).bind(seconds(horizon));
    Ok(match query.fetch_optional(pool).await? {
        Some(wait) => Turn::In(Duration::try_from_secs_f64(wait).unwrap_or_default()),
        None => Turn::Later(wait(pool, name).await?),
    })
}

/// Zero if the turn is free.
pub async fn wait(pool: &PgPool, name: &str) -> Result<Duration> {
    let sql = "SELECT extract(epoch FROM next_at - clock_timestamp())::float8 FROM regrant.pacing WHERE name = $1";
    let wait: Option<f64> = sqlx::query_scalar(sql).bind(name).fetch_optional(pool).await?;
    Ok(Duration::try_from_secs_f64(wait.unwrap_or_default()).unwrap_or_default())
}

pub async fn set_next(db: impl PgExecutor<'_>, name: &str, after: Duration) -> Result<()> {
    let sql =
        "INSERT INTO regrant.pacing VALUES ($1, clock_timestamp() + make_interval(secs => $2))
               ON CONFLICT (name) DO UPDATE SET next_at = excluded.next_at";
    sqlx::query(sql).bind(name).bind(seconds(after)).execute(db).await?;
    Ok(())
}

/// Frees every turn whose name starts with this, unless it is about to be free or in use.
pub async fn unblock(db: impl PgExecutor<'_>, prefix: &str, beyond: Duration) -> Result<()> {
    let sql = "DELETE FROM regrant.pacing
               WHERE starts_with(name, $1) AND next_at > now() + make_interval(secs => $2)";
    sqlx::query(sql).bind(prefix).bind(seconds(beyond)).execute(db).await?;
    Ok(())
}
