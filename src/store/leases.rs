//! The right to refresh one connection. It is taken and given up with the rest of the row.

use std::time::Duration;

use sqlx::PgPool;
use uuid::Uuid;

use super::{Result, seconds};
use crate::lifecycle::{ConnectionId, Timestamp};

/// New for each attempt, so that a worker cannot mistake a later lease of its own for this one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct LeaseId(Uuid);

#[derive(Debug, Clone, Copy)]
pub struct Lease {
    pub id: LeaseId,
    pub until: Timestamp,
}

impl Lease {
    pub fn new(until: Timestamp) -> Self {
        let id = LeaseId(Uuid::new_v4());
        Self { id, until }
    }
}

/// False if the lease has been taken over. One that has merely run out can still be renewed.
pub async fn renew(
    pool: &PgPool,
    connection: ConnectionId,
    lease: LeaseId,
    term: Duration,
) -> Result<bool> {
    let renewed = sqlx::query(
        "UPDATE regrant.connections
         SET lease_until = clock_timestamp() + make_interval(secs => $3)
         WHERE id = $1 AND lease_id = $2",
    )
    .bind(connection)
    .bind(lease)
    .bind(seconds(term))
    .execute(pool)
    .await?;
    Ok(renewed.rows_affected() == 1)
}
