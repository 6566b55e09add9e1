//! The fields of a token endpoint's answer, read leniently: a refusal to parse can lose a grant.

use std::time::Duration;

use serde_json::{Map, Value};

use crate::lifecycle::{Timestamp, duration};

/// Worth rescuing from JSON that does not parse.
const SALVAGED: [&str; 3] = ["access_token", "refresh_token", "expires_in"];

pub struct Fields {
    map: Map<String, Value>,
    /// The body began as JSON and did not parse.
    pub broken: bool,
}

impl Fields {
    /// Goes by the content, since providers mislabel it. `whole` is false if the body was cut short.
    pub fn parse(body: &[u8], whole: bool) -> Self {
        let text = String::from_utf8_lossy(body);
        let text = text.trim_start_matches('\u{FEFF}').trim();
        let (map, broken) = match serde_json::from_str(text) {
            Ok(map) => (map, false),
            Err(_) if looks_like_form(text) => (form(text, whole), false),
            Err(_) => (salvage(text), text.starts_with('{')),
        };
        Self { map, broken }
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.map.get(name).filter(|value| !value.is_null())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    /// A lifetime in seconds. Zero and below mean that there is none.
    pub fn lifetime(&self, name: &str) -> Option<Duration> {
        let seconds = number(self.get(name)?).filter(|seconds| *seconds > 0.0)?;
        Some(Duration::try_from_secs_f64(seconds).unwrap_or(duration::LONGEST))
    }

    /// A time, as RFC 3339 or as seconds since the epoch.
    pub fn instant(&self, name: &str) -> Option<Timestamp> {
        match number(self.get(name)?) {
            Some(seconds) => Timestamp::from_timestamp(seconds as i64, 0),
            None => self.text(name)?.parse().ok(),
        }
    }

    /// None when absent or empty, both of which mean "unchanged".
    pub fn scopes(&self) -> Option<Vec<String>> {
        let scopes = match self.get("scope").or(self.get("scopes"))? {
            Value::String(text) => split_scopes(text),
            Value::Array(items) => {
                items.iter().filter_map(Value::as_str).flat_map(split_scopes).collect()
            }
            _ => Vec::new(),
        };
        (!scopes.is_empty()).then_some(scopes)
    }

    /// The error's code and description, wherever this provider puts them.
    pub fn error(&self) -> (Option<String>, Option<&str>) {
        let nested = match (self.get("error"), self.get("errors")) {
            (Some(Value::Object(error)), _) => Some(error),
            (_, Some(Value::Array(errors))) => errors.first().and_then(Value::as_object),
            _ => None,
        };
        let places = || nested.into_iter().chain([&self.map]);
        let find = |names: &'static [&str]| {
            places().flat_map(move |place| names.iter().filter_map(move |name| place.get(*name)))
        };
        let code = find(&["error", "errorType", "errorCode", "code"]).find_map(|code| match code {
            Value::String(code) if !code.is_empty() => Some(code.clone()),
            Value::Number(code) => Some(code.to_string()),
            _ => None,
        });
        let description = find(&["error_description", "message", "reason", "errorSummary"])
            .find_map(|text| text.as_str().filter(|text| !text.is_empty()));
        (code, description)
    }
}

/// Scopes come joined by spaces or by commas.
pub fn split_scopes(text: &str) -> Vec<String> {
    text.split(|c: char| c == ',' || c.is_whitespace() || c.is_control())
        .filter(|scope| !scope.is_empty())
        .map(str::to_owned)
        .collect()
}

fn number(value: &Value) -> Option<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|number| number.is_finite())
}

fn looks_like_form(text: &str) -> bool {
    let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    text.split_once('=').is_some_and(|(name, _)| is_name(name))
}

fn form(text: &str, whole: bool) -> Map<String, Value> {
    // The last value of a cut body may be half a token.
    let text = if whole { text } else { text.rsplit_once('&').map_or("", |(rest, _)| rest) };
    url::form_urlencoded::parse(text.as_bytes())
        .map(|(name, value)| (name.into_owned(), Value::from(value)))
        .collect()
}

/// Takes the values that are complete out of broken JSON.
fn salvage(text: &str) -> Map<String, Value> {
    let value_of = |name: &str| {
        let (_, rest) = text.split_once(&format!("\"{name}\""))?;
        let rest = rest.trim_start().strip_prefix(':')?;
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<Value>();
        let value = values.next()?.ok()?;
        // A number at the very end may have lost digits.
        (value.is_string() || values.byte_offset() < rest.len()).then_some(value)
    };
    SALVAGED.iter().filter_map(|name| Some((name.to_string(), value_of(name)?))).collect()
}
