//! Calls a provider's token endpoint.

use std::{cell::Cell, collections::HashMap, io, time::Duration};

use oauth2::{
    AuthType, ClientId, ClientSecret, HttpRequest, RefreshToken, TokenUrl, basic::BasicClient,
};
use secrecy::{ExposeSecret, SecretString};

use super::{
    Answer, AuthStyle, Provider, Rules,
    answer::{Reader, Reply},
    redact::Redactor,
};
use crate::{
    lifecycle::{Class, Fault, ProviderName, Timestamp},
    net,
};

const LONGEST_NETWORK_ERROR: usize = 300;

pub struct TokenClient {
    http: reqwest::Client,
    timeout: Duration,
    rules: Rules,
    client_secrets: HashMap<ProviderName, SecretString>,
}

pub struct Refresh<'a> {
    pub provider: &'a Provider,
    pub refresh_token: &'a SecretString,
    /// Not sent. Known here so that it can be kept out of error text.
    pub access_token: Option<&'a SecretString>,
    pub sent_at: Timestamp,
}

impl TokenClient {
    pub fn new(
        timeout: Duration,
        rules: Rules,
        client_secrets: HashMap<ProviderName, SecretString>,
    ) -> reqwest::Result<Self> {
        Ok(Self { http: net::client(timeout)?, timeout, rules, client_secrets })
    }

    /// A public client sends only its id, so it has no second style to try.
    pub fn has_secret(&self, provider: &Provider) -> bool {
        self.client_secrets.contains_key(&provider.name)
    }

    /// Sends one request. Whatever goes wrong comes back as a classified fault.
    pub async fn refresh(&self, refresh: &Refresh<'_>, style: AuthStyle) -> Answer {
        let client_secret = self.client_secrets.get(&refresh.provider.name);
        let Some(request) = build_request(refresh, client_secret, style) else {
            let message = "a request cannot be built from this provider's token_url";
            return Fault::new(Class::ClientError, "bad_token_url", message).into();
        };

        let mut redactor = Redactor::default();
        let secrets = [Some(refresh.refresh_token), refresh.access_token, client_secret];
        for secret in secrets.into_iter().flatten() {
            redactor.hide(secret.expose_secret());
        }
        let authorization = request.headers().get(http::header::AUTHORIZATION);
        if let Some(credentials) = authorization.and_then(|value| value.to_str().ok()) {
            redactor.hide(credentials.trim_start_matches("Basic "));
        }

        match self.http.execute(request).await {
            Ok(response) => {
                let reply = Reply {
                    status: response.status(),
                    headers: response.headers().clone(),
                    body: net::read_body(response).await,
                };
                let reader = Reader {
                    rules: &self.rules,
                    extra_fields: &refresh.provider.extra_fields,
                    redactor,
                    sent_at: refresh.sent_at,
                };
                reader.read(&reply)
            }
            Err(error) => self.network_fault(error, &redactor).into(),
        }
    }

    fn network_fault(&self, error: reqwest::Error, redactor: &Redactor) -> Fault {
        let (never_sent, timed_out) = (error.is_connect(), error.is_timeout());
        let cause = redactor.clean(&net::describe(error), LONGEST_NETWORK_ERROR);
        if never_sent {
            Fault::new(Class::Transient, "unreachable", cause)
        } else if timed_out {
            let waited = humantime::format_duration(self.timeout);
            Fault::unanswered("timeout", format!("the provider did not answer within {waited}"))
        } else {
            Fault::unanswered("connection_lost", cause)
        }
    }
}

/// `oauth2` writes the request but must not read the answer, since it drops whatever is not shaped
/// as the RFC says. So it is given a "client" that only keeps the request.
fn build_request(
    refresh: &Refresh,
    client_secret: Option<&SecretString>,
    style: AuthStyle,
) -> Option<reqwest::Request> {
    let provider = refresh.provider;
    let mut client = BasicClient::new(ClientId::new(provider.client_id.clone()))
        .set_token_uri(TokenUrl::from_url(provider.token_url.url().clone()))
        .set_auth_type(match style {
            AuthStyle::Basic => AuthType::BasicAuth,
            AuthStyle::Body => AuthType::RequestBody,
        });
    if let Some(secret) = client_secret {
        client = client.set_client_secret(ClientSecret::new(secret.expose_secret().into()));
    }
    let kept = Cell::new(None);
    let keep = |request: HttpRequest| {
        kept.set(Some(request));
        Err(io::Error::other("not sent"))
    };
    let token = RefreshToken::new(refresh.refresh_token.expose_secret().into());
    let _ = client.exchange_refresh_token(&token).request(&keep);
    kept.take()?.try_into().ok()
}
