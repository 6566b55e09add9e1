//! The admin routes for the re-auth queue.

use axum::{Json, extract::State};
use serde::Deserialize;

use super::{
    Shared,
    auth::{Admin, Caller},
    error::ApiError,
    extract::{Params, blank_as_none, page},
};
use crate::{
    lifecycle::TenantId,
    store::{
        listing::Page,
        reauth_queue::{self, QueueRow, RowStatus},
    },
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListParams {
    #[serde(default, deserialize_with = "blank_as_none")]
    tenant: Option<TenantId>,
    #[serde(default, deserialize_with = "blank_as_none")]
    status: Option<RowStatus>,
    #[serde(default, deserialize_with = "blank_as_none")]
    cursor: Option<String>,
    limit: Option<u16>,
}

pub async fn list(
    State(api): State<Shared>,
    admin: Admin,
    Params(params): Params<ListParams>,
) -> Result<Json<Page<QueueRow>>, ApiError> {
    let tenants = admin.tenants().narrowed_to(params.tenant);
    let page = page(params.cursor.as_deref(), params.limit)?;
    Ok(Json(reauth_queue::list(&api.keeper.pool, &tenants, params.status, page).await?))
}
