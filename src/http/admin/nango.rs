//! The routes for providers whose refresh Nango owns.

use axum::{Json, extract::State, http::HeaderMap};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::{
    http::{
        Api, Shared,
        auth::{Admin, Caller},
        error::ApiError,
        extract::{Body, Params, RawBody, blank_as_none},
        tokens::{ACCEPTED, Accepted},
    },
    lifecycle::{AccountId, ConnectionKey, ProviderName, TenantId},
    provider::nango::{self, ConnectLink, Nango},
    store::{audit::Actor, listing::Page},
    text::one_line,
};

impl Api {
    fn nango(&self) -> Result<&Nango, ApiError> {
        self.outbound()?.nango.as_ref().ok_or(ApiError::NotFound("Nango is not configured"))
    }

    pub(in crate::http) async fn nango_link(
        &self,
        key: &ConnectionKey,
        name: Option<&str>,
    ) -> Result<ConnectLink, ApiError> {
        let (nango, provider) = (
            self.nango()?,
            self.config().providers.require(&key.provider).map_err(ApiError::BadRequest)?,
        );
        if !provider.is_nangos() {
            return Err(ApiError::BadRequest(format!(
                "provider: `{}` has no nango_integration",
                provider.name
            )));
        }
        let id = nango::connection_id(key).map_err(ApiError::BadRequest)?;
        let link = nango.connect_link(&id, name, &provider.nango_integration).await?;
        self.keeper.enqueue_nango_sync(key.clone(), None).await?;
        Ok(link)
    }

    /// The connection of ours that one of Nango's stands behind, if any.
    fn ours(&self, key: Option<ConnectionKey>, integration: &str) -> Option<ConnectionKey> {
        let key = self.config().providers.canonical(key?);
        let provider = self.config().providers.get(&key.provider)?;
        (provider.is_nangos() && provider.nango_integration == integration).then_some(key)
    }
}

/// Nango's webhook, signed in `X-Nango-Hmac-Sha256`. One that is not about our connections is ignored.
#[utoipa::path(post, path = "/admin/sync/nango", request_body = Object, responses((status = 202, body = Accepted)))]
pub async fn webhook(
    State(api): State<Shared>,
    headers: HeaderMap,
    RawBody(body): RawBody,
) -> Result<Accepted, ApiError> {
    let signature = headers.get("x-nango-hmac-sha256").and_then(|value| value.to_str().ok());
    if !api.nango()?.signed(&body, signature.unwrap_or_default()) {
        api.usage.refused(Actor::Stranger, "bad_signature", None);
        return Err(ApiError::BadSignature);
    }
    let event: Value = serde_json::from_slice(&body)
        .map_err(|error| ApiError::BadRequest(format!("the body is not JSON: {error}")))?;
    let text = |pointer| event.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
    let key =
        nango::key_of(text("/connectionId")).or_else(|| nango::key_of(text("/endUser/endUserId")));
    let made_nothing = text("/operation") != "refresh" && event["success"] == false;
    if let Some(key) = api
        .ours(key, text("/providerConfigKey"))
        .filter(|_| text("/type") == "auth" && !made_nothing)
    {
        api.keeper.enqueue_nango_sync(key, Some(one_line(text("/connectionId"), 255))).await?;
    }
    Ok(ACCEPTED)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ConnectRequest {
    tenant: TenantId,
    provider: ProviderName,
    /// Default: `default`.
    account: Option<AccountId>,
    display_name: Option<String>,
}

/// Get a link to Nango's consent page.
#[utoipa::path(post, path = "/admin/nango/connect", request_body = ConnectRequest,
    responses((status = 200, body = ConnectLink)))]
pub async fn connect(
    State(api): State<Shared>,
    admin: Admin,
    Body(request): Body<ConnectRequest>,
) -> Result<Json<ConnectLink>, ApiError> {
    let account_id = request.account.map_or_else(|| "default".parse(), Ok)?;
    let key = api.visible(
        &admin,
        ConnectionKey { tenant_id: request.tenant, provider: request.provider, account_id },
    )?;
    let name = request.display_name.map(|name| one_line(&name, 120));
    api.nango_link(&key, name.as_deref()).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ListParams {
    #[serde(default, deserialize_with = "blank_as_none")]
    #[param(value_type = Option<String>)]
    tenant: Option<TenantId>,
    cursor: Option<u16>,
}

#[derive(Serialize, ToSchema)]
pub struct NangoConnection {
    #[serde(flatten)]
    key: ConnectionKey,
    connection_id: String,
    integration: String,
    /// Nango reports an error for it.
    failing: bool,
}

/// List those of Nango's connections that have one of our names.
#[utoipa::path(get, path = "/admin/nango/connections", operation_id = "list_nango_connections", params(ListParams),
    responses((status = 200, body = Page<NangoConnection>)))]
pub async fn list(
    State(api): State<Shared>,
    admin: Admin,
    Params(params): Params<ListParams>,
) -> Result<Json<Page<NangoConnection>>, ApiError> {
    let (tenants, page) = (
        admin.tenants().narrowed_to(params.tenant),
        usize::from(params.cursor.unwrap_or_default()),
    );
    let listed = api.nango()?.list(page).await?;
    let next = (listed.len() == nango::PAGE_SIZE).then(|| (page + 1).to_string());
    let items = listed.into_iter().filter_map(|it| {
        let key = api
            .ours(it.key(), &it.provider_config_key)
            .filter(|key| tenants.allows(&key.tenant_id))?;
        let failing = !it.errors.is_empty();
        Some(NangoConnection {
            key,
            connection_id: it.connection_id,
            integration: it.provider_config_key,
            failing,
        })
    });
    Ok(Json(Page { items: items.collect(), next }))
}
