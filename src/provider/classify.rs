//! Gives a refusal its class, by the rules in `jobs/refresh.toml`.

use std::time::Duration;

use chrono::DateTime;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

use crate::lifecycle::{Class, Timestamp, duration};

/// A reset header above this is a time since the epoch; below it, a number of seconds to wait.
const EARLIEST_EPOCH: f64 = 1e9;

#[derive(Debug, Clone, Deserialize)]
pub struct Rules {
    transient: Matcher,
    rate_limited: Matcher,
    recoverable: Matcher,
    client_error: Matcher,
    terminal: Matcher,
}

#[derive(Debug, Clone, Deserialize)]
struct Matcher {
    statuses: Vec<StatusPattern>,
    codes: Vec<String>,
    phrases: Vec<String>,
}

/// "429", or "5xx".
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "toml::Value")]
struct StatusPattern(String);

impl TryFrom<toml::Value> for StatusPattern {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_lowercase);
        match text.as_bytes() {
            [b'1'..=b'5', b'0'..=b'9' | b'x', b'0'..=b'9' | b'x'] => Ok(Self(text)),
            _ => Err(format!("{text:?} is not a status such as \"429\" or \"5xx\"")),
        }
    }
}

/// An answer that held no token.
pub struct Refusal<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub code: Option<&'a str>,
    pub description: &'a str,
}

impl Matcher {
    fn status(&self, refusal: &Refusal) -> bool {
        self.statuses.iter().any(|StatusPattern(pattern)| {
            let mut digits = pattern.chars().zip(refusal.status.as_str().chars());
            digits.all(|(wanted, digit)| wanted == 'x' || wanted == digit)
        })
    }

    fn code(&self, refusal: &Refusal) -> bool {
        let code = refusal.code.unwrap_or_default();
        self.codes.iter().any(|known| known.eq_ignore_ascii_case(code))
    }

    fn phrase(&self, refusal: &Refusal) -> bool {
        let code = refusal.code.unwrap_or_default();
        let text = format!("{code} {}", refusal.description).to_lowercase();
        self.phrases.iter().any(|phrase| text.contains(&phrase.to_lowercase()))
    }
}

impl Rules {
    /// Mildest first, so that an answer which two classes claim never summons a person.
    fn classes(&self) -> [(Class, &Matcher); 5] {
        [
            (Class::RateLimited, &self.rate_limited),
            (Class::Transient, &self.transient),
            (Class::Recoverable, &self.recoverable),
            (Class::ClientError, &self.client_error),
            (Class::Terminal, &self.terminal),
        ]
    }

    pub fn classify(&self, refusal: &Refusal) -> Class {
        let first = |test: fn(&Matcher, &Refusal) -> bool| {
            let mut classes = self.classes().into_iter();
            classes.find_map(|(class, matcher)| test(matcher, refusal).then_some(class))
        };
        let limit = &self.rate_limited;
        if limit.code(refusal) || limit.phrase(refusal) || refusal.is_forbidden_for_quota() {
            return Class::RateLimited;
        }
        first(Matcher::status)
            .or_else(|| self.recoverable.phrase(refusal).then_some(Class::Recoverable))
            .or_else(|| first(Matcher::code))
            .or_else(|| first(Matcher::phrase))
            .unwrap_or(if refusal.code.is_some() { Class::Recoverable } else { Class::Transient })
    }

    /// A listed code is our own text, so it cannot be an echo of a secret.
    pub fn knows(&self, code: &str) -> bool {
        let mut known = self.classes().into_iter().flat_map(|(_, matcher)| &matcher.codes);
        known.any(|known| known.eq_ignore_ascii_case(code))
    }
}

impl Refusal<'_> {
    fn header(&self, names: &[&str]) -> Option<&str> {
        let value = names.iter().find_map(|name| self.headers.get(*name))?;
        value.to_str().ok().map(str::trim)
    }

    fn is_forbidden_for_quota(&self) -> bool {
        let remaining = ["x-ratelimit-remaining", "x-rate-limit-remaining", "ratelimit-remaining"];
        self.status == StatusCode::FORBIDDEN
            && (self.headers.contains_key("retry-after") || self.header(&remaining) == Some("0"))
    }

    /// How long the provider asks us to wait. A date counts from the provider's own clock if it
    /// gives one, and from `now` if not.
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        let date = |text: &str| Some(DateTime::parse_from_rfc2822(text).ok()?.to_utc());
        let now = self.header(&["date"]).and_then(date).unwrap_or(now);
        let until = |time: Timestamp| (time - now).to_std().unwrap_or_default();
        let seconds = |seconds: f64| {
            Duration::try_from_secs_f64(seconds.min(duration::LONGEST.as_secs_f64())).ok()
        };
        let number = |text: &str| text.parse::<f64>().ok().filter(|number| !number.is_nan());

        let told = self.header(&["retry-after"]).and_then(|text| match number(text) {
            Some(wait) => seconds(wait),
            None => date(text).map(until),
        });
        told.or_else(|| {
            let reset = ["x-ratelimit-reset", "x-rate-limit-reset", "ratelimit-reset"];
            match number(self.header(&reset)?)? {
                wait if wait < EARLIEST_EPOCH => seconds(wait),
                epoch => Timestamp::from_timestamp(epoch as i64, 0).map(until),
            }
        })
    }
}
