//! An RFC 6749 token endpoint, for tools that speak only OAuth. It answers as a read does.

use std::collections::HashMap;

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{
    Api, Shared,
    auth::{InPath, bearer},
    error::ApiError,
    extract::RawBody,
};
use crate::{
    access::Role,
    store::{
        api_keys::KEY_PREFIX,
        tokens::{TokenRow, Unusable},
    },
};

pub const PATH: &str = "/v1/tokens/{tenant}/{provider}/{account}/oauth";
/// A tool asks again at least this often, and so notices a new consent or a delete.
const LONGEST_LIFE_SECONDS: i64 = 3600;
/// A tool would take a field of `extra` with one of these in its name for part of the protocol.
const RESERVED_WORDS: [&str; 4] = ["token", "expir", "error", "scope"];

#[derive(Serialize, ToSchema)]
pub struct OauthToken {
    access_token: String,
    token_type: &'static str,
    /// Seconds until regrant's next refresh, which may end this token.
    expires_in: i64,
    #[serde(flatten)]
    #[schema(ignore)]
    extra: Map<String, Value>,
}

/// Exchange a key for the connection's access token, as an OAuth client would.
///
/// It takes a form with a `grant_type` of `refresh_token` or `client_credentials`. The key comes as
/// `refresh_token`, as `client_secret` or by Basic. An error's `error` is the code of RFC 6749.
#[utoipa::path(post, path = "/v1/tokens/{tenant}/{provider}/{account}/oauth", operation_id = "oauth_token",
    responses((status = 200, body = OauthToken)))]
pub async fn token(
    State(api): State<Shared>,
    connection: Result<InPath, ApiError>,
    headers: HeaderMap,
    body: Result<RawBody, ApiError>,
) -> Response {
    let form = match body {
        Ok(RawBody(body)) => fields(&body),
        Err(error) => return refusal("invalid_request", error),
    };
    let field = |name: &str| form.get(name).map(|value| value.trim());
    let by_refresh = match field("grant_type") {
        Some("refresh_token") => true,
        Some("client_credentials") => false,
        other => {
            let code = other.map_or("invalid_request", |_| "unsupported_grant_type");
            let problem = "grant_type: must be refresh_token or client_credentials";
            return refusal(code, ApiError::BadRequest(problem.into()));
        }
    };
    // Tools insist on a client or a refresh token of their own, so the other places hold dummies.
    let password = basic_password(&headers);
    let places =
        [field("refresh_token"), field("client_secret"), password.as_deref(), bearer(&headers)];
    let key = places.into_iter().flatten().find(|it| it.starts_with(KEY_PREFIX));
    match answer(&api, key, connection).await {
        Ok(token) => Json(token).into_response(),
        Err(error) => refusal(code_of(&error, by_refresh), error),
    }
}

async fn answer(
    api: &Api,
    key: Option<&str>,
    connection: Result<InPath, ApiError>,
) -> Result<OauthToken, ApiError> {
    let caller = api.key_with(Role::Reader, key).await?;
    let mut connection = api.visible(&caller, connection?.0)?;
    let (token, row) = api.hand_out(&caller, &mut connection).await?;
    let mut extra = row.details.extra.as_object().cloned().unwrap_or_default();
    extra.retain(|name, _| !RESERVED_WORDS.iter().any(|word| name.to_lowercase().contains(word)));
    Ok(OauthToken {
        access_token: token.expose_secret().into(),
        token_type: "Bearer",
        expires_in: seconds_to_cache(&row),
        extra,
    })
}

/// Never 0, which some tools take for "never expires".
fn seconds_to_cache(row: &TokenRow) -> i64 {
    let ends = [row.details.expires_at, row.refresh_at.filter(|_| row.renewable)];
    let left = ends.into_iter().flatten().map(|at| (at - row.read_at).num_seconds());
    left.fold(LONGEST_LIFE_SECONDS, i64::min).max(1)
}

fn fields(body: &[u8]) -> HashMap<String, String> {
    match serde_json::from_slice::<Map<String, Value>>(body) {
        Ok(object) => {
            object.into_iter().filter_map(|(name, it)| Some((name, it.as_str()?.into()))).collect()
        }
        Err(_) => url::form_urlencoded::parse(body).into_owned().collect(),
    }
}

fn basic_password(headers: &HeaderMap) -> Option<String> {
    let (scheme, pair) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = BASE64_STANDARD
        .decode(pair.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(percent_decode(pair.rsplit(|byte| *byte == b':').next()?).decode_utf8().ok()?.into())
}

/// A tool gives up on a 400 or a 401, and tries again after a 503.
fn code_of(error: &ApiError, by_refresh: bool) -> &'static str {
    match error {
        ApiError::Unauthenticated if !by_refresh => "invalid_client",
        ApiError::Unauthenticated
        | ApiError::NotFound(_)
        | ApiError::TokenExpired { may_heal: false, .. } => "invalid_grant",
        ApiError::Forbidden(_) => "unauthorized_client",
        ApiError::BadRequest(_) => "invalid_request",
        _ => "temporarily_unavailable",
    }
}

fn refusal(code: &'static str, error: ApiError) -> Response {
    let (status, advice) = match code {
        "invalid_client" => {
            (StatusCode::UNAUTHORIZED, Some((header::WWW_AUTHENTICATE, "Basic realm=\"regrant\"")))
        }
        "temporarily_unavailable" => {
            (StatusCode::SERVICE_UNAVAILABLE, Some((header::RETRY_AFTER, "1")))
        }
        _ => (StatusCode::BAD_REQUEST, None),
    };
    let description = match &error {
        ApiError::Unauthenticated => {
            "give a valid regrant key as refresh_token or client_secret".into()
        }
        ApiError::TokenExpired { reason: Unusable::RefreshPending, .. } => {
            "a refresh is still being tried".into()
        }
        // A tool shows its user the description and nothing else.
        ApiError::TokenExpired { reauth_url, .. } => format!("{error}: {reauth_url}"),
        _ => error.to_string(),
    };
    let mut body = json!(error.into_parts().2);
    (body["error"], body["error_description"], body["status"]) =
        (code.into(), description.into(), status.as_u16().into());
    let headers = advice.map(|(name, value)| (name, HeaderValue::from_static(value)));
    (status, HeaderMap::from_iter(headers), Json(body)).into_response()
}
