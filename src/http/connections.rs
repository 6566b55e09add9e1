//! The admin routes for connections.

use axum::{Json, extract::State, http::StatusCode, response::IntoResponse};
use serde::Deserialize;

use super::{
    Shared,
    auth::{Admin, Caller, Named},
    error::{ApiError, NO_SUCH_CONNECTION},
    extract::{Body, Params, blank_as_none, page},
    grant_body::GrantBody,
    tokens::accepted,
};
use crate::{
    actions::Requested,
    lifecycle::{ProviderName, Status, TenantId},
    store::listing::{self, ConnectionFilter, ConnectionInfo, Page},
};

pub async fn store(
    State(api): State<Shared>,
    named: Named<Admin>,
    Body(body): Body<GrantBody>,
) -> Result<Json<ConnectionInfo>, ApiError> {
    api.keeper.providers.require(&named.key.provider).map_err(ApiError::BadRequest)?;
    let grant = body.try_into()?;
    api.keeper.store_grant(&api.keyring, &named.key, &grant, &named.caller.actor()).await?;
    inspect(State(api), named).await
}

pub async fn inspect(
    State(api): State<Shared>,
    Named { key, .. }: Named<Admin>,
) -> Result<Json<ConnectionInfo>, ApiError> {
    listing::connection(&api.keeper.pool, &key).await?.map(Json).ok_or(NO_SUCH_CONNECTION)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListParams {
    #[serde(default, deserialize_with = "blank_as_none")]
    tenant: Option<TenantId>,
    #[serde(default, deserialize_with = "blank_as_none")]
    provider: Option<ProviderName>,
    #[serde(default, deserialize_with = "blank_as_none")]
    status: Option<Status>,
    #[serde(default, deserialize_with = "blank_as_none")]
    cursor: Option<String>,
    limit: Option<u16>,
}

pub async fn list(
    State(api): State<Shared>,
    admin: Admin,
    Params(params): Params<ListParams>,
) -> Result<Json<Page<ConnectionInfo>>, ApiError> {
    let filter = ConnectionFilter {
        tenants: admin.tenants().narrowed_to(params.tenant),
        provider: params.provider.map(|name| api.keeper.providers.canonical_name(name)),
        status: params.status,
    };
    let page = page(params.cursor.as_deref(), params.limit)?;
    Ok(Json(listing::connections(&api.keeper.pool, &filter, page).await?))
}

pub async fn refresh(
    State(api): State<Shared>,
    Named { caller, key }: Named<Admin>,
) -> Result<impl IntoResponse, ApiError> {
    match api.keeper.request_refresh(&key, &caller.actor()).await? {
        Requested::Accepted => Ok(accepted()),
        Requested::NoSuchConnection => Err(NO_SUCH_CONNECTION),
        Requested::NotRenewable => Err(ApiError::NotRenewable),
    }
}

pub async fn delete(
    State(api): State<Shared>,
    Named { caller, key }: Named<Admin>,
) -> Result<StatusCode, ApiError> {
    let deleted = api.keeper.delete(&key, &caller.actor()).await?;
    deleted.then_some(StatusCode::NO_CONTENT).ok_or(NO_SUCH_CONNECTION)
}
