//! The `[slack]` section.

use secrecy::ExposeSecret;
use serde::Deserialize;

use super::{ConfigError, layers::Section, secret::Secret, unless_empty};
use crate::{net::Endpoint, notify::SlackTarget};

pub enum SlackConfig {
    Off,
    Bot { token: Secret, channel: String, api_url: Endpoint },
    Webhook { url: Secret },
}

#[derive(Deserialize)]
struct Fields {
    #[serde(deserialize_with = "unless_empty")]
    channel: Option<String>,
    api_url: Endpoint,
}

pub(super) fn read(section: &Section) -> Result<SlackConfig, ConfigError> {
    let Fields { channel, api_url } = section.read()?;
    let token = Secret::read(section, "bot_token")?;
    let webhook = Secret::read(section, "webhook_url")?;
    match (token, channel, webhook) {
        (None, None, None) => Ok(SlackConfig::Off),
        (Some(token), Some(channel), None) => Ok(SlackConfig::Bot { token, channel, api_url }),
        (None, None, Some(url)) => Ok(SlackConfig::Webhook { url }),
        (_, _, Some(_)) => {
            Err(section.error("webhook_url", "give either this, or bot_token and channel"))
        }
        (Some(_), None, None) => Err(section.error("channel", "is required with bot_token")),
        (None, Some(_), None) => Err(section.error("bot_token", "is required with channel")),
    }
}

impl SlackConfig {
    /// Fetches the secret.
    pub fn target(&self) -> Result<Option<SlackTarget>, ConfigError> {
        Ok(match self {
            Self::Off => None,
            Self::Bot { token, channel, api_url } => Some(SlackTarget::Bot {
                token: token.fetch()?,
                channel: channel.clone(),
                api_url: api_url.clone(),
            }),
            Self::Webhook { url } => {
                let endpoint = Endpoint::parse(url.fetch()?.expose_secret());
                Some(SlackTarget::Webhook(endpoint.map_err(|problem| url.error(problem))?))
            }
        })
    }
}
