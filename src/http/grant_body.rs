//! The body that stores a grant. A provider's own token answer fits it.

use std::{collections::BTreeMap, time::Duration};

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value};

use super::error::ApiError;
use crate::{
    actions::{Expiry, NewGrant},
    lifecycle::duration,
    provider::split_scopes,
};

const LONGEST_TOKEN: usize = 64 * 1024;
const LONGEST_TOKEN_TYPE: usize = 80;

/// A misspelt `refresh_token` would otherwise store a grant that dies within the hour.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrantBody {
    access_token: Option<SecretString>,
    refresh_token: Option<SecretString>,
    token_type: Option<String>,
    expires_in: Option<Value>,
    expires_at: Option<String>,
    #[serde(alias = "scopes")]
    scope: Option<Value>,
    params: Option<BTreeMap<String, String>>,
    extra: Option<Map<String, Value>>,
    #[serde(rename = "id_token")]
    _id_token: Option<IgnoredAny>,
}

fn refuse<T>(field: &str, problem: impl std::fmt::Display) -> Result<T, ApiError> {
    Err(ApiError::BadRequest(format!("{field}: {problem}")))
}

impl TryFrom<GrantBody> for NewGrant {
    type Error = ApiError;

    fn try_from(body: GrantBody) -> Result<Self, ApiError> {
        let tokens = [("access_token", &body.access_token), ("refresh_token", &body.refresh_token)];
        if tokens.iter().all(|(_, token)| token.is_none()) {
            return refuse("access_token", "give this, refresh_token or both");
        }
        for (field, token) in tokens {
            check_text(field, token.as_ref().map(|token| token.expose_secret()), LONGEST_TOKEN)?;
        }
        check_text("token_type", body.token_type.as_deref(), LONGEST_TOKEN_TYPE)?;

        let (params, extra) = (body.params.unwrap_or_default(), body.extra.unwrap_or_default());
        if params.iter().any(|(name, value)| name.contains('\0') || value.contains('\0')) {
            return refuse("params", "must not hold U+0000");
        }
        if object_has(&extra, &|text| text.contains('\0')) {
            return refuse("extra", "must not hold U+0000");
        }
        let is_a_token = |text: &str| {
            tokens
                .iter()
                .any(|(_, token)| token.as_ref().is_some_and(|t| t.expose_secret() == text))
        };
        if object_has(&extra, &is_a_token) {
            return refuse(
                "extra",
                "must not hold a token: it is not encrypted, and callers read it",
            );
        }
        Ok(Self {
            expiry: expiry(body.expires_in, body.expires_at)?,
            scopes: body.scope.map(scopes).transpose()?,
            access_token: body.access_token,
            refresh_token: body.refresh_token,
            token_type: body.token_type,
            params,
            extra,
        })
    }
}

/// Callers put these in a header.
fn check_text(field: &str, text: Option<&str>, longest: usize) -> Result<(), ApiError> {
    match text {
        Some(text) if text.trim().is_empty() => refuse(field, "must not be empty"),
        Some(text) if text.len() > longest => {
            refuse(field, format!("must be at most {longest} bytes"))
        }
        Some(text) if text.contains(char::is_control) => {
            refuse(field, "must not hold control characters")
        }
        _ => Ok(()),
    }
}

/// Whether any name or string in it, however deep, passes `test`.
fn object_has(object: &Map<String, Value>, test: &dyn Fn(&str) -> bool) -> bool {
    object.iter().any(|(name, value)| test(name) || value_has(value, test))
}

fn value_has(value: &Value, test: &dyn Fn(&str) -> bool) -> bool {
    match value {
        Value::String(text) => test(text),
        Value::Array(items) => items.iter().any(|item| value_has(item, test)),
        Value::Object(object) => object_has(object, test),
        _ => false,
    }
}

fn expiry(expires_in: Option<Value>, expires_at: Option<String>) -> Result<Expiry, ApiError> {
    match (expires_in, expires_at) {
        (None, None) => Ok(Expiry::Unknown),
        (Some(_), Some(_)) => refuse("expires_in", "give either this or expires_at"),
        (None, Some(time)) => match time.parse() {
            Ok(time) => Ok(Expiry::At(time)),
            Err(_) => {
                refuse("expires_at", "must be an RFC 3339 time, such as 2031-03-04T05:06:07Z")
            }
        },
        (Some(value), None) => match value.as_f64().or_else(|| value.as_str()?.parse().ok()) {
            Some(seconds) if seconds.is_finite() => {
                let seconds = seconds.clamp(0.0, duration::LONGEST.as_secs_f64());
                Ok(Expiry::In(Duration::from_secs_f64(seconds)))
            }
            _ => refuse("expires_in", "must be a number of seconds"),
        },
    }
}

fn scopes(value: Value) -> Result<Vec<String>, ApiError> {
    let parts = match &value {
        Value::Array(items) => items.iter().map(Value::as_str).collect(),
        other => other.as_str().map(|text| vec![text]),
    };
    match parts {
        Some(parts) => Ok(parts.into_iter().flat_map(split_scopes).collect()),
        None => refuse("scope", "must be a string or a list of strings"),
    }
}
