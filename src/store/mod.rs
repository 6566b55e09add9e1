//! All SQL on the `regrant` schema, and encryption at its edge.
//!
//! A function that takes a `&mut PgConnection` belongs in the caller's transaction.

pub mod alerts;
pub mod api_keys;
pub mod audit;
pub mod auth_styles;
pub mod connections;
pub mod cron;
pub mod due;
pub mod key_checks;
mod keyring;
pub mod leases;
pub mod listing;
pub mod reauth_queue;
pub mod schema;
pub mod sla;
pub mod tokens;

use std::time::Duration;

use sqlx::{
    ConnectOptions, PgConnection, PgPool, Postgres, Transaction,
    postgres::{PgConnectOptions, PgPoolOptions},
};

pub use self::keyring::{Keyring, KeyringError, Sealed, Slot};
use crate::lifecycle::Timestamp;

/// Short, so that callers hear of an outage soon and loops try again soon.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);
/// Rows that one clean-up statement deletes.
pub const PRUNE_BATCH: i64 = 5000;

pub type Tx = Transaction<'static, Postgres>;
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error(transparent)]
    Keyring(#[from] KeyringError),
}

/// Connects on first use, so that a process can start before its database.
pub fn pool(options: PgConnectOptions, max_connections: u32) -> PgPool {
    PgPoolOptions::new()
        .max_connections(max_connections)
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .connect_lazy_with(options.disable_statement_logging())
}

/// No transaction of ours waits on anything but the database. One left open belongs to a paused or
/// cut-off process, and the server ends it so that its row locks do not block the rest.
pub async fn begin(pool: &PgPool) -> Result<Tx> {
    let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                 SET LOCAL idle_in_transaction_session_timeout = '10s'";
    Ok(pool.begin_with(begin).await?)
}

/// The fleet's one clock.
pub async fn now(db: &mut PgConnection) -> Result<Timestamp> {
    Ok(sqlx::query_scalar("SELECT clock_timestamp()").fetch_one(db).await?)
}

/// The same, outside a transaction.
pub async fn time(pool: &PgPool) -> Result<Timestamp> {
    now(&mut *pool.acquire().await?).await
}

/// Intervals go to SQL as seconds, since `interval` refuses nanoseconds.
fn seconds(duration: Duration) -> f64 {
    duration.as_secs_f64()
}

/// Binds the three parts of a connection's key, in order.
trait BindKey<'q> {
    fn bind_key(self, key: &'q crate::lifecycle::ConnectionKey) -> Self;
}

macro_rules! bind_key {
    ($query:ident $(, $output:ident)?) => {
        impl<'q $(, $output)?> BindKey<'q>
            for sqlx::query::$query<'q, Postgres, $($output,)? sqlx::postgres::PgArguments>
        {
            fn bind_key(self, key: &'q crate::lifecycle::ConnectionKey) -> Self {
                self.bind(&key.tenant_id).bind(&key.provider).bind(&key.account_id)
            }
        }
    };
}

bind_key!(Query);
bind_key!(QueryAs, O);
bind_key!(QueryScalar, O);
