//! The read shim. A read is one lookup in the materialized table, and never starts a refresh.

use axum::{
    Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    Shared,
    auth::{Caller, Named, Reader},
    error::{ApiError, NO_SUCH_CONNECTION},
    extract::{Body, Params},
};
use crate::{
    provider::split_scopes,
    store::tokens::{self, TokenDetails},
};

/// A misspelt `scopes` must not pass for a check that succeeded.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReadParams {
    #[serde(default)]
    scopes: String,
}

#[derive(Serialize)]
struct TokenBody<'a> {
    access_token: &'a str,
    #[serde(flatten)]
    details: &'a TokenDetails,
}

pub async fn read(
    State(api): State<Shared>,
    Named { key, .. }: Named<Reader>,
    Params(params): Params<ReadParams>,
) -> Result<Response, ApiError> {
    let found = tokens::read(&api.keeper.pool, &api.keyring, &key).await?;
    let token = found.ok_or(NO_SUCH_CONNECTION)?.map_err(|reason| ApiError::TokenExpired {
        reauth_url: api.links.reauth(&key),
        key,
        reason,
    })?;
    let mut missing = split_scopes(&params.scopes);
    missing.retain(|scope| !token.details.scopes.contains(scope));
    if !missing.is_empty() {
        return Err(ApiError::InsufficientScope(missing));
    }
    let access_token = token.access_token.expose_secret();
    Ok(Json(TokenBody { access_token, details: &token.details }).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rejection {
    version: i64,
}

pub async fn rejected(
    State(api): State<Shared>,
    Named { caller, key }: Named<Reader>,
    Body(Rejection { version }): Body<Rejection>,
) -> Result<impl IntoResponse, ApiError> {
    let found = api.keeper.report_rejected(&key, version, &caller.actor()).await?;
    found.then(accepted).ok_or(NO_SUCH_CONNECTION)
}

pub fn accepted() -> impl IntoResponse {
    (StatusCode::ACCEPTED, Json(json!({ "accepted": true })))
}
