//! Probes for a supervisor and a load balancer.

use axum::{Json, extract::State};
use serde_json::{Value, json};

use super::{Shared, error::ApiError};
use crate::store;

/// Does not touch the database: an outage there is no reason to restart this process.
pub async fn alive() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

pub async fn ready(State(api): State<Shared>) -> Result<Json<Value>, ApiError> {
    store::time(&api.keeper.pool).await?;
    Ok(alive().await)
}
