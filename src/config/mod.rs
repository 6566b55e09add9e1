//! Settings: the compiled-in defaults, then `regrant.toml`, then the environment.

mod jobs;
mod layers;
mod providers;
mod secret;
mod slack;
mod source;
#[cfg(test)]
mod tests;

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use serde::{Deserialize, Deserializer, de::Error};

pub use self::{jobs::Jobs, slack::SlackConfig, source::Sources};
use self::{layers::Section, providers::ProviderSecrets};
use crate::{lifecycle::duration, links::Links, provider::Providers};

const DEFAULTS: &str = include_str!("../../regrant.default.toml");

/// A mistake in what the user set up. The program exits with code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

pub struct Config {
    pub listen: SocketAddr,
    public_url: Option<Links>,
    pub data_dir: Option<PathBuf>,
    pub database: DatabaseConfig,
    pub log: LogConfig,
    pub audit: AuditConfig,
    pub slack: SlackConfig,
    pub jobs: Jobs,
    pub providers: Providers,
    pub provider_secrets: ProviderSecrets,
}

#[derive(Deserialize)]
struct General {
    #[serde(deserialize_with = "socket_address")]
    listen: SocketAddr,
    public_url: String,
    #[serde(deserialize_with = "unless_empty")]
    data_dir: Option<PathBuf>,
    database: DatabaseConfig,
    log: LogConfig,
    audit: AuditConfig,
}

#[derive(Deserialize)]
pub struct DatabaseConfig {
    pub max_connections: NonZeroU32,
}

#[derive(Deserialize)]
pub struct LogConfig {
    pub format: LogFormat,
    pub level: String,
}

#[derive(Clone, Copy, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Deserialize)]
pub struct AuditConfig {
    #[serde(with = "duration")]
    pub keep: Duration,
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, ConfigError> {
        let mut defaults = layers::built_in(DEFAULTS);
        defaults.insert("jobs".into(), jobs::defaults().into());
        defaults.insert("providers".into(), toml::Table::new().into());
        let root = Section::root(sources, defaults)?;

        let general: General = root.read()?;
        let public_url = Some(general.public_url.as_str())
            .filter(|url| !url.is_empty())
            .map(Links::parse)
            .transpose()
            .map_err(|problem| root.error("public_url", problem))?;
        if let Err(error) = general.log.level.parse::<tracing_subscriber::EnvFilter>() {
            return Err(root.child("log")?.error("level", error));
        }
        let (providers, provider_secrets) = providers::read(&root.child("providers")?)?;
        Ok(Self {
            listen: general.listen,
            public_url,
            data_dir: general.data_dir,
            database: general.database,
            log: general.log,
            audit: general.audit,
            slack: slack::read(&root.child("slack")?)?,
            jobs: jobs::read(&root.child("jobs")?)?,
            providers,
            provider_secrets,
        })
    }

    /// `public_url`, or else the address that the server listens on.
    pub fn links(&self, address: SocketAddr) -> Result<Links, ConfigError> {
        self.public_url.clone().map_or_else(|| local_links(address), Ok)
    }
}

/// How a program on this host reaches a server that listens on `address`.
pub fn local_links(address: SocketAddr) -> Result<Links, ConfigError> {
    let base = match address.ip().is_unspecified() {
        true => format!("http://localhost:{}", address.port()),
        false => format!("http://{address}"),
    };
    Links::parse(&base).map_err(|problem| ConfigError(format!("listen: {problem}")))
}

fn socket_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        D::Error::custom(format!("{text:?} is not an address and port, such as \"127.0.0.1:8470\""))
    })
}

/// For settings where `""` means "not set".
fn unless_empty<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) if text.is_empty() => Ok(None),
        value => T::deserialize(value).map(Some).map_err(|error| D::Error::custom(error.message())),
    }
}
