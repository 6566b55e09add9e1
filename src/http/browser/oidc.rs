//! Operators' sign-in by OpenID Connect.

use anyhow::{Context, ensure};
use oauth2::{
    AuthUrl, ClientId, CsrfToken, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope,
    basic::BasicClient,
};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use tokio::sync::OnceCell;
use url::{Url, form_urlencoded};

use super::jwks::{Expected, KeySet, fetch_json};
use crate::{config::Operators, lifecycle::Timestamp, net::Endpoint, ticket::Ticket};

pub struct Oidc {
    http: reqwest::Client,
    settings: Operators,
    secret: Option<SecretString>,
    discovered: OnceCell<Discovery>,
    keys: KeySet,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    authorization_endpoint: Endpoint,
    token_endpoint: Endpoint,
    jwks_uri: Endpoint,
    userinfo_endpoint: Option<Endpoint>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

/// One sign-in. Its state, nonce and verifier all derive from a ticket in the browser's cookie.
pub struct Attempt {
    pub ticket: Ticket,
    pub redirect_uri: String,
}

impl Attempt {
    pub fn secret(&self, purpose: &str) -> String {
        self.ticket.derive(purpose, "").expose().to_owned()
    }
}

impl Oidc {
    pub fn new(http: reqwest::Client, settings: &Operators) -> anyhow::Result<Self> {
        let secret =
            settings.oidc_client_secret.as_ref().map(|secret| secret.fetch()).transpose()?;
        Ok(Self {
            http,
            settings: settings.clone(),
            secret,
            discovered: OnceCell::new(),
            keys: KeySet::default(),
        })
    }

    async fn discovery(&self) -> anyhow::Result<&Discovery> {
        let issuer = self.settings.oidc_issuer.trim_end_matches('/');
        let discover = || async {
            let url = format!("{issuer}/.well-known/openid-configuration");
            let found: Discovery = serde_json::from_value(fetch_json(self.http.get(url)).await?)?;
            ensure!(found.issuer.trim_end_matches('/') == issuer, "it names another issuer");
            Ok(found)
        };
        self.discovered
            .get_or_try_init(discover)
            .await
            .context("cannot read the issuer's configuration")
    }

    pub async fn authorize_url(&self, attempt: &Attempt) -> anyhow::Result<Url> {
        let client = BasicClient::new(ClientId::new(self.settings.oidc_client_id.clone()))
            .set_auth_uri(AuthUrl::from_url(
                self.discovery().await?.authorization_endpoint.url().clone(),
            ))
            .set_redirect_uri(RedirectUrl::new(attempt.redirect_uri.clone())?);
        let verifier = PkceCodeVerifier::new(attempt.secret("verifier"));
        let request = (client.authorize_url(|| CsrfToken::new(attempt.secret("state"))))
            .add_scopes(["openid", "email"].map(|scope| Scope::new(scope.into())))
            .add_extra_param("nonce", attempt.secret("nonce"))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier));
        Ok(request.url().0)
    }

    /// The verified address of whoever signed in.
    pub async fn email(
        &self,
        attempt: &Attempt,
        code: &str,
        iss: Option<&str>,
        now: Timestamp,
    ) -> anyhow::Result<String> {
        let discovery = self.discovery().await?;
        ensure!(
            iss.is_none_or(|iss| iss == discovery.issuer),
            "the answer came from another issuer"
        );
        let tokens = fetch_json(self.token_request(discovery, attempt, code)).await?;
        let (keys_url, audience) =
            (discovery.jwks_uri.url().as_str(), &self.settings.oidc_client_id);
        let expected = Expected { keys_url, issuer: &discovery.issuer, audience, now };
        let id_token = tokens["id_token"].as_str().context("the issuer gave no ID token")?;
        let mut claims = self
            .keys
            .verify(&self.http, id_token, expected)
            .await
            .context("the ID token is refused")?;
        ensure!(claims["nonce"] == attempt.secret("nonce"), "the ID token is for another sign-in");

        if let (None, Some(url)) = (claims["email"].as_str(), &discovery.userinfo_endpoint) {
            let access_token = tokens["access_token"].as_str().unwrap_or_default();
            let info =
                fetch_json(self.http.get(url.url().clone()).bearer_auth(access_token)).await?;
            ensure!(info["sub"] == claims["sub"], "the issuer described another user");
            claims = info;
        }
        let verified = &claims["email_verified"];
        let trusted = verified == true
            || verified == "true"
            || (verified.is_null() && self.settings.trust_unverified_email);
        ensure!(trusted, "the issuer has not verified this email address");
        Ok(claims["email"].as_str().context("the issuer gave no email address")?.to_owned())
    }

    fn token_request(
        &self,
        discovery: &Discovery,
        attempt: &Attempt,
        code: &str,
    ) -> reqwest::RequestBuilder {
        let (id, mut form) =
            (&self.settings.oidc_client_id, form_urlencoded::Serializer::new(String::new()));
        form.extend_pairs([
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &attempt.redirect_uri),
        ]);
        form.append_pair("code_verifier", &attempt.secret("verifier"));
        let methods = discovery.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic =
            methods.is_none_or(|methods| methods.iter().any(|it| it == "client_secret_basic"));
        let mut request = self.http.post(discovery.token_endpoint.url().clone());
        match self.secret.as_ref().map(|secret| secret.expose_secret()) {
            Some(secret) if takes_basic => {
                request =
                    request.basic_auth(crate::links::encode(id), Some(crate::links::encode(secret)))
            }
            secret => drop(
                form.append_pair("client_id", id)
                    .extend_pairs(secret.map(|secret| ("client_secret", secret))),
            ),
        }
        request.header("content-type", "application/x-www-form-urlencoded").body(form.finish())
    }
}
