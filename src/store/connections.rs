//! A connection as it is locked, changed and written back.

use std::collections::BTreeMap;

use secrecy::{ExposeSecret, SecretString};
use serde_json::{Map, Value};
use sqlx::{PgConnection, types::Json};

use super::{
    BindKey, Keyring, Result, Sealed, Slot,
    leases::{Lease, LeaseId},
};
use crate::{
    lifecycle::{
        Ask, ConnectionId, ConnectionKey, Health, Next, State, Status, Timestamp, Token, Trouble,
    },
    queue::JobId,
};

pub struct Connection {
    pub id: ConnectionId,
    pub key: ConnectionKey,
    pub grant: Grant,
    pub state: State,
    /// The job that `state.next` speaks of.
    pub job: Option<JobId>,
    pub lease: Option<Lease>,
}

impl Connection {
    /// Whether this is the stored refresh token.
    pub fn holds(&self, keyring: &Keyring, refresh_token: &SecretString) -> bool {
        let open = |sealed| keyring.open(Slot::RefreshToken(&self.key), sealed).ok();
        let stored = self.grant.refresh_token.as_ref().and_then(open);
        stored.is_some_and(|stored| stored.expose_secret() == refresh_token.expose_secret())
    }
}

/// The tokens, and what came with them.
#[derive(sqlx::FromRow)]
pub struct Grant {
    pub access_token: Option<Sealed>,
    pub refresh_token: Option<Sealed>,
    pub token_type: String,
    pub scopes: Vec<String>,
    #[sqlx(json)]
    pub params: BTreeMap<String, String>,
    #[sqlx(json)]
    pub extra: Map<String, Value>,
    pub version: i64,
}

#[derive(sqlx::FromRow)]
pub(super) struct StateColumns {
    renewable: bool,
    issued_at: Timestamp,
    expires_at: Option<Timestamp>,
    rotates: bool,
    status: Status,
    needs_reauth_at: Option<Timestamp>,
    trouble: Option<Json<Trouble>>,
    ask: Ask,
    next_refresh_at: Option<Timestamp>,
    refresh_job_id: Option<JobId>,
    sent_at: Option<Timestamp>,
}

impl From<StateColumns> for State {
    fn from(row: StateColumns) -> Self {
        Self {
            health: match (row.needs_reauth_at, row.status) {
                (Some(since), _) => Health::NeedsReauth { since },
                (None, Status::Active) => Health::Active,
                (None, _) => Health::RefreshFailing,
            },
            token: Token {
                issued_at: row.issued_at,
                expires_at: row.expires_at,
                renewable: row.renewable,
            },
            rotates: row.rotates,
            next: match (row.next_refresh_at, row.refresh_job_id) {
                (None, _) => Next::Nothing,
                (Some(at), None) => Next::Scheduled(at),
                (Some(at), Some(_)) => Next::Queued(at),
            },
            sent_at: row.sent_at,
            ask: row.ask,
            trouble: row.trouble.map(|Json(trouble)| trouble).unwrap_or_default(),
        }
    }
}

#[derive(sqlx::FromRow)]
struct LockedRow {
    id: ConnectionId,
    #[sqlx(flatten)]
    key: ConnectionKey,
    #[sqlx(flatten)]
    grant: Grant,
    #[sqlx(flatten)]
    state: StateColumns,
    lease_id: Option<LeaseId>,
    lease_until: Option<Timestamp>,
    now: Timestamp,
}

/// A connection that is ours until the transaction ends, and the time at which it became so.
pub type Locked = (Connection, Timestamp);

impl From<LockedRow> for Locked {
    fn from(row: LockedRow) -> Self {
        let connection = Connection {
            id: row.id,
            key: row.key,
            grant: row.grant,
            job: row.state.refresh_job_id.clone(),
            state: row.state.into(),
            lease: row.lease_id.zip(row.lease_until).map(|(id, until)| Lease { id, until }),
        };
        (connection, row.now)
    }
}

/// The clock is read outside the locking query, and so after any wait for the lock.
macro_rules! lock_where {
    ($condition:literal) => {
        concat!(
            "WITH locked AS (SELECT * FROM regrant.connections WHERE ",
            $condition,
            " FOR NO KEY UPDATE)
             SELECT id, tenant_id, provider, account_id, access_token, refresh_token, token_type,
                    scopes, params, extra, version, refresh_token IS NOT NULL AS renewable,
                    issued_at, expires_at, rotates, status, needs_reauth_at, trouble, ask,
                    next_refresh_at, refresh_job_id, sent_at, lease_id, lease_until,
                    clock_timestamp() AS now
             FROM locked"
        )
    };
}

pub async fn lock(db: &mut PgConnection, id: ConnectionId) -> Result<Option<Locked>> {
    let query = sqlx::query_as::<_, LockedRow>(lock_where!("id = $1")).bind(id);
    Ok(query.fetch_optional(db).await?.map(Locked::from))
}

pub async fn lock_by_key(db: &mut PgConnection, key: &ConnectionKey) -> Result<Option<Locked>> {
    let sql = lock_where!("(tenant_id, provider, account_id) = ($1, $2, $3)");
    let query = sqlx::query_as::<_, LockedRow>(sql).bind_key(key);
    Ok(query.fetch_optional(db).await?.map(Locked::from))
}

/// False if the key is taken.
pub async fn insert(
    db: &mut PgConnection,
    key: &ConnectionKey,
    grant: &Grant,
    state: &State,
) -> Result<bool> {
    let inserted = sqlx::query(
        "INSERT INTO regrant.connections (
             tenant_id, provider, account_id, access_token, refresh_token, token_type, scopes,
             params, extra, version, issued_at, expires_at, next_refresh_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
         ON CONFLICT ON CONSTRAINT connections_key DO NOTHING",
    );
    let inserted = bind_grant(inserted.bind_key(key), grant, state).execute(db).await?;
    Ok(inserted.rows_affected() == 1)
}

/// Writes back a connection that this transaction has locked.
pub async fn update(db: &mut PgConnection, connection: &Connection) -> Result<()> {
    let Connection { state, lease, .. } = connection;
    let query = sqlx::query(
        "UPDATE regrant.connections
         SET access_token = $2, refresh_token = $3, token_type = $4, scopes = $5, params = $6,
             extra = $7, version = $8, issued_at = $9, expires_at = $10, next_refresh_at = $11,
             rotates = $12, status = $13, needs_reauth_at = $14, trouble = $15, ask = $16,
             sent_at = $17, refresh_job_id = $18, lease_id = $19, lease_until = $20
         WHERE id = $1",
    );
    let updated = bind_grant(query.bind(connection.id), &connection.grant, state)
        .bind(state.rotates)
        .bind(state.health.status())
        .bind(state.health.needs_reauth_since())
        .bind((state.trouble != Trouble::default()).then_some(Json(&state.trouble)))
        .bind(state.ask)
        .bind(state.sent_at)
        .bind(connection.job.as_ref().filter(|_| matches!(state.next, Next::Queued(_))))
        .bind(lease.map(|lease| lease.id))
        .bind(lease.map(|lease| lease.until))
        .execute(db)
        .await?;
    match updated.rows_affected() {
        1 => Ok(()),
        _ => Err(sqlx::Error::RowNotFound.into()),
    }
}

type Query<'q> = sqlx::query::Query<'q, sqlx::Postgres, sqlx::postgres::PgArguments>;

fn bind_grant<'q>(query: Query<'q>, grant: &'q Grant, state: &State) -> Query<'q> {
    query
        .bind(&grant.access_token)
        .bind(&grant.refresh_token)
        .bind(&grant.token_type)
        .bind(&grant.scopes)
        .bind(Json(&grant.params))
        .bind(Json(&grant.extra))
        .bind(grant.version)
        .bind(state.token.issued_at)
        .bind(state.token.expires_at)
        .bind(state.next.at())
}

/// False if there was none.
pub async fn delete(db: &mut PgConnection, key: &ConnectionKey) -> Result<bool> {
    let sql =
        "DELETE FROM regrant.connections WHERE (tenant_id, provider, account_id) = ($1, $2, $3)";
    Ok(sqlx::query(sql).bind_key(key).execute(db).await?.rows_affected() == 1)
}
