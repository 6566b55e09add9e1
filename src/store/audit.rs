//! Who did what to which connection or key, and how it went.

use std::time::Duration;

use sqlx::{PgConnection, PgPool};

use super::{PRUNE_BATCH, Result, seconds};
use crate::lifecycle::ConnectionKey;

/// Who acts, as the audit log and `resolved_by` show it.
#[derive(Debug, Clone)]
pub enum Actor {
    Worker,
    CommandLine,
    Key { id: i64, name: Option<String> },
}

impl std::fmt::Display for Actor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Worker => f.write_str("worker"),
            Self::CommandLine => f.write_str("command line"),
            Self::Key { id, name: None } => write!(f, "key {id}"),
            Self::Key { id, name: Some(name) } => write!(f, "key {id} ({name})"),
        }
    }
}

#[derive(Debug, Clone, Copy, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Action {
    Store,
    Refresh,
    RequestRefresh,
    ReportRejected,
    Delete,
    CreateKey,
    RevokeKey,
}

pub struct Entry<'a> {
    pub actor: &'a Actor,
    pub action: Action,
    pub connection: Option<&'a ConnectionKey>,
    /// "ok", or a word for what went wrong.
    pub result: &'a str,
    pub detail: Option<&'a str>,
}

impl<'a> Entry<'a> {
    pub fn ok(actor: &'a Actor, action: Action, connection: Option<&'a ConnectionKey>) -> Self {
        Self { actor, action, connection, result: "ok", detail: None }
    }

    pub fn with_detail(self, detail: &'a str) -> Self {
        let detail = Some(detail);
        Self { detail, ..self }
    }

    pub async fn record(self, db: &mut PgConnection) -> Result<()> {
        sqlx::query(
            "INSERT INTO regrant.audit_log
                 (actor, action, tenant_id, provider, account_id, result, detail)
             VALUES ($1, $2, $3, $4, $5, $6, $7)",
        )
        .bind(self.actor.to_string())
        .bind(self.action)
        .bind(self.connection.map(|key| &key.tenant_id))
        .bind(self.connection.map(|key| &key.provider))
        .bind(self.connection.map(|key| &key.account_id))
        .bind(self.result)
        .bind(self.detail)
        .execute(db)
        .await?;
        Ok(())
    }
}

/// Deletes one batch of old entries, and says how many.
pub async fn prune(pool: &PgPool, keep: Duration) -> Result<u64> {
    let sql = "DELETE FROM regrant.audit_log WHERE id = ANY (ARRAY(
                   SELECT id FROM regrant.audit_log
                   WHERE at < now() - make_interval(secs => $1)
                   LIMIT $2 FOR UPDATE SKIP LOCKED))";
    let query = sqlx::query(sql).bind(seconds(keep)).bind(PRUNE_BATCH);
    Ok(query.execute(pool).await?.rows_affected())
}
