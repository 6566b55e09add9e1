//! Turns a token endpoint's reply into tokens, a classified fault, or both.

use http::{HeaderMap, StatusCode};
use secrecy::SecretString;
use serde_json::{Map, Value};

use super::{Rules, classify::Refusal, fields::Fields, redact::Redactor};
use crate::{
    lifecycle::{Class, Fault, Timestamp, expiry_after},
    net::Body,
    text::one_line,
};

const LONGEST_CODE: usize = 80;
const LONGEST_MESSAGE: usize = 300;
const LONGEST_EXTRA: usize = 2000;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
}

#[derive(Debug)]
pub struct Answer {
    /// Apart from the rest, since it must be saved even if nothing else could be read.
    pub refresh_token: Option<SecretString>,
    pub access: Result<Access, Fault>,
}

#[derive(Debug)]
pub struct Access {
    pub token: SecretString,
    pub token_type: Option<String>,
    pub expires_at: Option<Timestamp>,
    pub scopes: Option<Vec<String>>,
    pub extra: Map<String, Value>,
}

impl Answer {
    /// The provider refused our client, which it may only have looked for in the other place.
    pub fn may_be_about_auth_style(&self) -> bool {
        self.access.as_ref().is_err_and(|fault| fault.class == Class::ClientError)
    }
}

impl From<Fault> for Answer {
    fn from(fault: Fault) -> Self {
        Self { refresh_token: None, access: Err(fault) }
    }
}

pub struct Reader<'a> {
    pub rules: &'a Rules,
    pub extra_fields: &'a [String],
    /// Knows the secrets that the request carried.
    pub redactor: Redactor,
    /// Lifetimes count from here, which errs on the early side.
    pub sent_at: Timestamp,
}

impl Reader<'_> {
    pub fn read(mut self, reply: &Reply) -> Answer {
        let fields = Fields::parse(&reply.body.bytes, reply.body.cut_short.is_none());
        let tokens = ["access_token", "refresh_token"].map(|name| fields.text(name));
        for token in tokens.into_iter().flatten() {
            self.redactor.hide(token);
        }
        let [access_token, refresh_token] =
            tokens.map(|token| token.filter(|_| reply.status.is_success()));
        Answer {
            refresh_token: refresh_token.map(Into::into),
            access: match access_token {
                Some(token) => Ok(self.access(token, &fields)),
                None => Err(self.fault(reply, &fields, refresh_token.is_some())),
            },
        }
    }

    fn access(&self, token: &str, fields: &Fields) -> Access {
        let relative = fields.lifetime("expires_in");
        let absolute = || (fields.instant("expires_at")? - self.sent_at).to_std().ok();
        let lifetime = relative.or_else(absolute);
        Access {
            token: token.into(),
            token_type: fields.text("token_type").map(|kind| one_line(kind, LONGEST_CODE)),
            expires_at: lifetime.map(|lifetime| expiry_after(self.sent_at, lifetime)),
            scopes: fields.scopes(),
            extra: (self.extra_fields.iter())
                .filter_map(|name| Some((name.clone(), self.storable(fields.get(name)?))))
                .collect(),
        }
    }

    /// Postgres refuses a NUL in JSON, and a save that cannot land would lose the grant.
    fn storable(&self, value: &Value) -> Value {
        let text = |text: &str| self.redactor.clean(text, LONGEST_EXTRA);
        match value {
            Value::String(string) => text(string).into(),
            Value::Array(items) => items.iter().map(|item| self.storable(item)).collect(),
            Value::Object(map) => map.iter().map(|(k, v)| (text(k), self.storable(v))).collect(),
            other => other.clone(),
        }
    }

    fn fault(&self, reply: &Reply, fields: &Fields, has_refresh_token: bool) -> Fault {
        let status = reply.status;
        let (code, description) = fields.error();
        if status.is_success() && code.is_none() {
            let cut_short = reply.body.cut_short.as_deref();
            if has_refresh_token {
                let message = "the answer held a refresh token but no access token";
                return Fault::new(Class::Recoverable, "no_access_token", message);
            } else if cut_short.is_some() || fields.broken {
                let why = self.redactor.clean(cut_short.unwrap_or("broken JSON"), LONGEST_MESSAGE);
                return Fault::unanswered(
                    "unreadable_answer",
                    format!("HTTP {status}, then {why}"),
                );
            }
        }
        let refusal = Refusal {
            status,
            headers: &reply.headers,
            code: code.as_deref(),
            description: description.unwrap_or_default(),
        };
        Fault {
            class: self.rules.classify(&refusal),
            code: match &code {
                Some(code) if self.rules.knows(code) => code.clone(),
                Some(code) => self.redactor.clean(code, LONGEST_CODE),
                None => format!("http_{}", status.as_u16()),
            },
            // Never the raw body: nothing says what else it holds.
            message: match description {
                Some(text) => self.redactor.clean(text, LONGEST_MESSAGE),
                None => format!("the provider answered HTTP {status} with no token"),
            },
            retry_after: refusal.retry_after(self.sent_at),
            in_doubt: false,
        }
    }
}
