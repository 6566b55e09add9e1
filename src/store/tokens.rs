//! The materialized table that reads are served from.

use secrecy::SecretString;
use serde_json::Value;
use sqlx::PgPool;

use super::{BindKey, Keyring, Result, Sealed, Slot};
use crate::lifecycle::{ConnectionKey, Status, Timestamp};

pub struct LiveToken {
    pub access_token: SecretString,
    pub details: TokenDetails,
}

#[derive(serde::Serialize, sqlx::FromRow)]
pub struct TokenDetails {
    pub token_type: String,
    pub expires_at: Option<Timestamp>,
    pub scopes: Vec<String>,
    pub status: Status,
    pub version: i64,
    pub extra: Value,
}

/// Why there is no token to give.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unusable {
    /// Only a person can fix it.
    NeedsReauth,
    /// The token has expired, and a refresh is still being tried.
    RefreshPending,
}

#[derive(sqlx::FromRow)]
struct Row {
    access_token: Option<Sealed>,
    #[sqlx(flatten)]
    details: TokenDetails,
    renewable: bool,
    expired: bool,
}

/// None if there is no such connection.
pub async fn read(
    pool: &PgPool,
    keyring: &Keyring,
    key: &ConnectionKey,
) -> Result<Option<Result<LiveToken, Unusable>>> {
    let row: Option<Row> = sqlx::query_as(
        "SELECT access_token, token_type, expires_at, scopes, status, version, extra, renewable,
                coalesce(expires_at <= now(), false) AS expired
         FROM regrant.tokens
         WHERE (tenant_id, provider, account_id) = ($1, $2, $3)",
    )
    .bind_key(key)
    .fetch_optional(pool)
    .await?;
    let Some(row) = row else { return Ok(None) };
    Ok(Some(match row.access_token.filter(|_| !row.expired) {
        _ if row.details.status == Status::NeedsReauth => Err(Unusable::NeedsReauth),
        Some(sealed) => Ok(LiveToken {
            access_token: keyring.open(Slot::AccessToken(key), &sealed)?,
            details: row.details,
        }),
        None if row.renewable => Err(Unusable::RefreshPending),
        None => Err(Unusable::NeedsReauth),
    }))
}
