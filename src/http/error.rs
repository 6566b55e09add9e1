//! Every way a request can fail, and the one place where that becomes a response.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

use super::extract::LARGEST_BODY;
use crate::{
    lifecycle::{ConnectionKey, InvalidName},
    store::{StoreError, tokens::Unusable},
};

pub const NO_SUCH_CONNECTION: ApiError = ApiError::NotFound("there is no such connection");

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    BadRequest(String),
    #[error("send a valid key as `Authorization: Bearer <key>`")]
    Unauthenticated,
    #[error("token requires re-authorization")]
    TokenExpired { key: ConnectionKey, reason: Unusable, reauth_url: String },
    #[error("this needs an admin key")]
    Forbidden,
    #[error("the token lacks scopes that were asked for")]
    InsufficientScope(Vec<String>),
    #[error("{0}")]
    NotFound(&'static str),
    #[error("this route does not take that method")]
    WrongMethod,
    #[error("this connection has no refresh token; store a new token instead")]
    NotRenewable,
    #[error("the body is larger than {LARGEST_BODY} bytes")]
    TooLarge,
    #[error("regrant cannot answer just now; try again")]
    Unavailable,
}

impl ApiError {
    fn status_and_code(&self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "BAD_REQUEST"),
            Self::Unauthenticated => (StatusCode::UNAUTHORIZED, "UNAUTHENTICATED"),
            Self::TokenExpired { .. } => (StatusCode::UNAUTHORIZED, "TOKEN_EXPIRED"),
            Self::Forbidden => (StatusCode::FORBIDDEN, "FORBIDDEN"),
            Self::InsufficientScope(_) => (StatusCode::FORBIDDEN, "INSUFFICIENT_SCOPE"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "NOT_FOUND"),
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED"),
            Self::NotRenewable => (StatusCode::CONFLICT, "NOT_RENEWABLE"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE"),
            Self::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE"),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = self.status_and_code();
        let mut body =
            json!({ "error": self.to_string(), "code": code, "status": status.as_u16() });
        let mut advice = None;
        match self {
            Self::TokenExpired { key, reason, reauth_url } => {
                body["tenant_id"] = json!(key.tenant_id);
                body["provider"] = json!(key.provider);
                body["account_id"] = json!(key.account_id);
                body["reason"] = json!(reason);
                body["reauth_url"] = json!(reauth_url);
            }
            Self::InsufficientScope(missing) => body["missing_scopes"] = json!(missing),
            Self::Unauthenticated => advice = Some((header::WWW_AUTHENTICATE, "Bearer")),
            Self::Unavailable => advice = Some((header::RETRY_AFTER, "1")),
            _ => {}
        }
        let mut response = (status, Json(body)).into_response();
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

/// The cause is for the log alone.
impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "a request failed");
        Self::Unavailable
    }
}

impl From<InvalidName> for ApiError {
    fn from(error: InvalidName) -> Self {
        Self::BadRequest(error.to_string())
    }
}
