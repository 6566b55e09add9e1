//! Writes one request to a provider.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderName, HeaderValue, header};
use secrecy::{ExposeSecret, SecretString};
use url::form_urlencoded;

use super::{
    AuthStyle, Call,
    params::fill,
    redact::Redactor,
    settings::{BodyFormat, Method, Pairs},
};
use crate::{
    lifecycle::{Class, Fault, Timestamp},
    net::Endpoint,
};

const JWT_ASSERTION: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// How the client shows who it is.
#[derive(Clone, Copy)]
pub enum Proof<'a> {
    Nothing,
    IdAlone,
    Secret(AuthStyle, &'a SecretString),
    Assertion,
}

#[derive(Clone)]
pub struct Draft {
    pub method: Method,
    pub url: Endpoint,
    pub format: BodyFormat,
    pub fields: Pairs,
    pub headers: Pairs,
}

/// A fault that lies in our own settings.
pub fn misconfigured(message: impl Into<String>) -> Fault {
    Fault::new(Class::ClientError, "misconfigured", message)
}

impl Call<'_> {
    pub(super) fn endpoint(&self, template: &str) -> Result<Endpoint, Fault> {
        self.provider.url(template, &self.client.client_id, self.params).map_err(misconfigured)
    }

    /// A POST with the provider's body format and headers.
    pub(super) fn draft(
        &self,
        url: &str,
        fields: &[(&str, &str)],
        more: &Pairs,
    ) -> Result<Draft, Fault> {
        let mut fields: Pairs =
            fields.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        fields.extend(self.filled(more, None));
        fields.retain(|_, value| !value.is_empty());
        Ok(Draft {
            method: Method::Post,
            url: self.endpoint(url)?,
            format: self.provider.body_format,
            fields,
            headers: self.filled(&self.provider.headers, None),
        })
    }

    /// Leaves out a pair whose placeholder has no value.
    pub(super) fn filled(&self, pairs: &Pairs, token: Option<&SecretString>) -> Pairs {
        let exposed = |secret: Option<&SecretString>| Some(secret?.expose_secret().to_owned());
        let value_of = |name: &str| match name {
            "client_id" => Some(self.client.client_id.clone()),
            "scopes" => Some(self.provider.scopes.join(&self.provider.scope_separator)),
            "token" => exposed(token),
            "access_token" => exposed(self.tokens.access.as_ref()),
            "refresh_token" => exposed(self.tokens.refresh.as_ref()),
            name => self.provider.param(name, self.params),
        };
        let filled = |(name, value): (&String, &String)| {
            Some((name.clone(), fill(value, value_of).ok()?.trim().to_owned()))
        };
        pairs.iter().filter_map(filled).collect()
    }

    /// Knows every secret that a provider could echo.
    pub(super) fn redactor(&self) -> Redactor {
        let mut redactor = Redactor::default();
        let secrets = self.client.secrets().map(|(_, secret)| secret);
        for secret in secrets.chain(&self.tokens.access).chain(&self.tokens.refresh) {
            redactor.hide(secret.expose_secret());
        }
        redactor
    }

    /// The request, and a redactor that knows what went into it.
    pub(super) fn request(
        &self,
        mut draft: Draft,
        proof: Proof,
        now: Timestamp,
    ) -> Result<(reqwest::Request, Redactor), Fault> {
        let (id, mut redactor) = (&self.client.client_id, self.redactor());
        let mut field = |name: &str, value: &str| draft.fields.insert(name.into(), value.into());
        match proof {
            Proof::Nothing => {}
            Proof::IdAlone => drop(field("client_id", id)),
            Proof::Secret(AuthStyle::Body, secret) => {
                field("client_id", id);
                field("client_secret", secret.expose_secret());
            }
            Proof::Secret(AuthStyle::Basic, secret) => {
                let encoded = |text: &str| {
                    form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>()
                };
                let pair = BASE64_STANDARD.encode(format!(
                    "{}:{}",
                    encoded(id),
                    encoded(secret.expose_secret())
                ));
                redactor.hide(&pair);
                draft.headers.insert("authorization".into(), format!("Basic {pair}"));
            }
            Proof::Assertion => {
                field("client_id", id);
                field("client_assertion_type", JWT_ASSERTION);
                field("client_assertion", &self.sign(now, [("sub".into(), id.clone())])?);
            }
        }
        for name in ["assertion", "client_assertion", "code", "code_verifier", "device_code"] {
            redactor.hide(draft.fields.get(name).map_or("", String::as_str));
        }
        Ok((draft.build()?, redactor))
    }

    pub(super) fn sign(
        &self,
        now: Timestamp,
        claims: impl IntoIterator<Item = (String, String)>,
    ) -> Result<String, Fault> {
        let audience = self.endpoint(&self.provider.token_url)?;
        let key = self.client.key.as_ref();
        key.and_then(|key| key.sign(&self.client.client_id, audience.url().as_str(), now, claims))
            .ok_or_else(|| misconfigured("this client has no private_key to sign with"))
    }
}

impl Draft {
    fn build(self) -> Result<reqwest::Request, Fault> {
        let method = match self.method {
            Method::Get => http::Method::GET,
            Method::Post => http::Method::POST,
            Method::Delete => http::Method::DELETE,
        };
        let mut request = reqwest::Request::new(method, self.url.url().clone());
        let body = match self.format {
            _ if self.fields.is_empty() => None,
            format if format == BodyFormat::Query || self.method == Method::Get => {
                request.url_mut().query_pairs_mut().extend_pairs(&self.fields);
                None
            }
            BodyFormat::Json => {
                Some(("application/json", serde_json::json!(self.fields).to_string()))
            }
            _ => {
                let form = form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(&self.fields)
                    .finish();
                Some(("application/x-www-form-urlencoded", form))
            }
        };
        let headers = request.headers_mut();
        headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        headers.extend(
            body.as_ref().map(|(kind, _)| (header::CONTENT_TYPE, HeaderValue::from_static(kind))),
        );
        for (name, value) in &self.headers {
            let pair = name.parse::<HeaderName>().ok().zip(value.parse::<HeaderValue>().ok());
            let (name, value) =
                pair.ok_or_else(|| misconfigured(format!("`{name}` cannot be sent as a header")))?;
            headers.insert(name, value);
        }
        if body.is_none() && self.method == Method::Post {
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        *request.body_mut() = body.map(|(_, body)| body.into());
        Ok(request)
    }
}
