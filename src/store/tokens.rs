//! The materialized table that reads are served from.

use secrecy::SecretString;
use serde_json::Value;
use sqlx::PgPool;

use super::{BindKey, Keyring, KeyringError, Result, Sealed, Slot};
use crate::lifecycle::{ConnectionId, ConnectionKey, Status, Timestamp};

#[derive(Clone, serde::Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub struct TokenDetails {
    pub token_type: String,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Timestamp>,
    pub scopes: Vec<String>,
    pub status: Status,
    /// Rises with each new token.
    pub version: i64,
    /// What callers need from the provider, such as `instance_url`.
    #[schema(value_type = Object)]
    pub extra: Value,
}

/// Why there is no token to give.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unusable {
    /// Only a person can fix it.
    NeedsReauth,
    /// The token has expired, and a refresh is still being tried.
    RefreshPending,
}

#[derive(Clone, sqlx::FromRow)]
pub struct TokenRow {
    position: i64,
    pub connection_id: ConnectionId,
    access_token: Option<Sealed>,
    #[sqlx(flatten)]
    pub details: TokenDetails,
    renewable: bool,
    pub read_at: Timestamp,
}

impl TokenRow {
    pub const LEAST_WEIGHT: usize = 600;

    /// Why it is of no use at this time, if so.
    pub fn unusable(&self, now: Timestamp) -> Option<Unusable> {
        let live = self.access_token.is_some() && self.details.expires_at.is_none_or(|at| at > now);
        match (self.details.status, live, self.renewable) {
            (Status::NeedsReauth, ..) | (_, false, false) => Some(Unusable::NeedsReauth),
            (_, false, true) => Some(Unusable::RefreshPending),
            (_, true, _) => None,
        }
    }

    pub fn open(
        &self,
        keyring: &Keyring,
        key: &ConnectionKey,
    ) -> Result<SecretString, KeyringError> {
        keyring
            .open(Slot::AccessToken(key), self.access_token.as_ref().ok_or(KeyringError::Damaged)?)
    }

    /// Roughly, in bytes, with its key.
    pub fn weight(&self) -> usize {
        let scopes: usize = self.details.scopes.iter().map(|scope| scope.len() + 24).sum();
        let extra = self.details.extra.as_object().filter(|map| !map.is_empty());
        let extra = extra.map_or(0, |_| 700 + 2 * self.details.extra.to_string().len());
        Self::LEAST_WEIGHT + self.access_token.as_ref().map_or(0, Sealed::size) + scopes + extra
    }
}

/// One answer for each key, in order.
pub async fn read(pool: &PgPool, keys: &[ConnectionKey]) -> Result<Vec<Option<TokenRow>>> {
    // The subselects hide the arrays' sizes, so that Postgres keeps one plan for every batch.
    let query = sqlx::query_as(
        "SELECT position, it.*, now() AS read_at
         FROM unnest((SELECT $1::text[]), (SELECT $2::text[]), (SELECT $3::text[]))
             WITH ORDINALITY AS wanted (tenant, provider, account, position),
         LATERAL (SELECT connection_id, access_token, token_type, expires_at, scopes, status, version,
                         extra, renewable
                  FROM regrant.tokens
                  WHERE (tenant_id, provider, account_id) = (wanted.tenant, wanted.provider, wanted.account)
                  LIMIT 1) it",
    );
    let rows: Vec<TokenRow> = query.bind_keys(keys.iter()).fetch_all(pool).await?;
    let mut answers = vec![None; keys.len()];
    for row in rows {
        let at = row.position as usize - 1;
        answers[at] = Some(row);
    }
    Ok(answers)
}
