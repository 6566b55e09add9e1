//! `regrant token`.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{
    database::{Database, variable},
    output,
};
use crate::{
    config::{Config, ConfigError},
    lifecycle::ConnectionKey,
    links::Links,
    net,
    store::tokens::{self, Unusable},
    text::one_line,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// The program exits with code 3.
#[derive(Debug, thiserror::Error)]
#[error("the token requires re-authorization: {0}")]
pub struct NeedsReauth(String);

pub async fn run(config: &Config, key: ConnectionKey) -> anyhow::Result<()> {
    let token = match variable("REGRANT_URL") {
        Some(url) => from_server(&url, &key).await?,
        None => {
            Database::with(config, async |database| from_database(database, config, key).await)
                .await?
        }
    };
    output::line(token.expose_secret())
}

fn refusal(reason: Unusable, reauth_url: &str) -> anyhow::Error {
    match reason {
        Unusable::NeedsReauth => NeedsReauth(one_line(reauth_url, usize::MAX)).into(),
        Unusable::RefreshPending => {
            anyhow!("the token has expired, and a refresh is still being tried")
        }
    }
}

async fn from_database(
    database: &Database,
    config: &Config,
    key: ConnectionKey,
) -> anyhow::Result<SecretString> {
    let (key, keyring) = (config.providers.canonical(key), database.keyring()?);
    let found = tokens::read(database.checked().await?, &keyring, &key).await?;
    match found.with_context(|| format!("there is no connection {key}"))? {
        Ok(token) => Ok(token.access_token),
        Err(reason) => Err(refusal(reason, &config.links(config.listen)?.reauth(&key))),
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Answer {
    Token { access_token: SecretString },
    Unusable { reason: Unusable, reauth_url: String },
    Error { error: String },
}

async fn from_server(url: &str, key: &ConnectionKey) -> anyhow::Result<SecretString> {
    let links =
        Links::parse(url).map_err(|problem| ConfigError(format!("REGRANT_URL: {problem}")))?;
    let api_key = variable("REGRANT_KEY");
    let api_key =
        api_key.ok_or_else(|| ConfigError("REGRANT_KEY is required with REGRANT_URL".into()))?;
    let request = net::client(REQUEST_TIMEOUT)?.get(links.token(key)).bearer_auth(api_key);
    let response = request.send().await;
    let response =
        response.map_err(|error| anyhow!("cannot reach REGRANT_URL: {}", net::describe(error)))?;
    let status = response.status();
    match serde_json::from_slice(&net::read_body(response).await.bytes) {
        Ok(Answer::Token { access_token }) => Ok(access_token),
        Ok(Answer::Unusable { reason, reauth_url }) => Err(refusal(reason, &reauth_url)),
        Ok(Answer::Error { error }) => bail!("{key}: {} (HTTP {status})", one_line(&error, 300)),
        Err(_) => bail!("REGRANT_URL answered HTTP {status}, and not as regrant does"),
    }
}
