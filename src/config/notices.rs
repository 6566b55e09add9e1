//! Where news goes: the `[slack]`, `[smtp]`, `[tenants]` and `[webhooks]` sections.

use std::collections::BTreeMap;

use lettre::message::Mailbox;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::{
    ConfigError, Jobs,
    layers::{Section, built_in},
    secret::Secret,
    unless_empty,
};
use crate::{
    lifecycle::TenantId,
    net::Endpoint,
    notify::{Channel, Channels, EventType, Mailer, SlackTarget, Webhook},
};

const TENANT: &str = "slack_channel = ''\nslack_webhook_url = ''\nemail = ''";
const WEBHOOK: &str = "url = ''\nsecret = ''\nevents = []";

pub struct Notices {
    bot_token: Option<Secret>,
    api_url: Endpoint,
    default: Option<Destination>,
    by_tenant: BTreeMap<TenantId, Destination>,
    smtp: Option<(Secret, Mailbox)>,
    pub emails: BTreeMap<TenantId, Mailbox>,
    pub webhooks: BTreeMap<String, WebhookConfig>,
}

enum Destination {
    Channel(String),
    Webhook(Secret),
}

pub struct WebhookConfig {
    url: Endpoint,
    secret: Secret,
    /// Empty means all.
    pub events: Vec<EventType>,
}

#[derive(Deserialize)]
struct SlackFields {
    api_url: Endpoint,
}

#[derive(Deserialize)]
struct WebhookFields {
    #[serde(deserialize_with = "unless_empty")]
    url: Option<Endpoint>,
    events: Vec<EventType>,
}

pub(super) fn read(root: &Section) -> Result<Notices, ConfigError> {
    let (slack, smtp) = (root.child("slack")?, root.child("smtp")?);
    let bot_token = Secret::read(&slack, "bot_token")?;
    let destination = |section: &Section, channel_key: &str, webhook_key: &str| match (
        section.text(channel_key)?,
        Secret::read(section, webhook_key)?,
    ) {
        (None, None) => Ok(None),
        (None, Some(url)) => Ok(Some(Destination::Webhook(url))),
        (Some(_), Some(_)) => {
            Err(section.error(webhook_key, format!("give either this or {channel_key}")))
        }
        (Some(_), None) if bot_token.is_none() => {
            Err(section.error(channel_key, "needs slack.bot_token"))
        }
        (Some(channel), None) => Ok(Some(Destination::Channel(channel))),
    };
    let default = destination(&slack, "channel", "webhook_url")?;
    if bot_token.is_some() && default.is_none() {
        return Err(slack.error("channel", "is required with bot_token"));
    }
    let smtp = match (Secret::read(&smtp, "url")?, mailbox(&smtp, "from")?) {
        (Some(_), None) => return Err(smtp.error("from", "is required with url")),
        (url, from) => url.zip(from),
    };

    let (mut by_tenant, mut emails) = (BTreeMap::new(), BTreeMap::new());
    let tenants = root.child("tenants")?;
    for key in tenants.keys() {
        let tenant: TenantId = key.parse().map_err(|error| tenants.error(key, error))?;
        let section = tenants.child(key)?.over(built_in(TENANT))?;
        let own = destination(&section, "slack_channel", "slack_webhook_url")?;
        by_tenant.extend(own.map(|own| (tenant.clone(), own)));
        match mailbox(&section, "email")? {
            Some(_) if smtp.is_none() => return Err(section.error("email", "needs smtp.url")),
            email => emails.extend(email.map(|email| (tenant, email))),
        }
    }
    let SlackFields { api_url } = slack.read()?;
    let webhooks = webhooks(&root.child("webhooks")?)?;
    Ok(Notices { bot_token, api_url, default, by_tenant, smtp, emails, webhooks })
}

fn mailbox(section: &Section, key: &str) -> Result<Option<Mailbox>, ConfigError> {
    let parsed = section.text(key)?.map(|text| text.parse());
    parsed.transpose().map_err(|_| section.error(key, "is not an email address"))
}

fn webhooks(all: &Section) -> Result<BTreeMap<String, WebhookConfig>, ConfigError> {
    let one = |name: &str| {
        let section = all.child(name)?.over(built_in(WEBHOOK))?;
        let WebhookFields { url, events } = section.read()?;
        let required = |key| section.error(key, "is required");
        let url = url.ok_or_else(|| required("url"))?;
        let secret = Secret::read(&section, "secret")?.ok_or_else(|| required("secret"))?;
        Ok((name.to_owned(), WebhookConfig { url, secret, events }))
    };
    all.keys().map(one).collect()
}

/// These fetch the secrets.
impl Notices {
    pub fn channels(&self, jobs: &Jobs) -> anyhow::Result<Channels> {
        let token = self.bot_token.as_ref().map(Secret::fetch).transpose()?.unwrap_or_default();
        let channel = |destination: &Destination| {
            let target = match destination {
                Destination::Channel(channel) => SlackTarget::Bot {
                    token: token.clone(),
                    channel: channel.clone(),
                    api_url: self.api_url.clone(),
                },
                Destination::Webhook(url) => SlackTarget::Webhook(url.fetch_endpoint()?),
            };
            anyhow::Ok(Channel::new(target, jobs.alert.request_timeout)?)
        };
        let own = self.by_tenant.iter().map(|(tenant, it)| Ok((tenant.clone(), channel(it)?)));
        Ok(Channels {
            by_tenant: own.collect::<anyhow::Result<_>>()?,
            default: self.default.as_ref().map(channel).transpose()?,
        })
    }

    pub fn mailer(&self, jobs: &Jobs) -> Result<Option<Mailer>, ConfigError> {
        let mailer = |(url, from): &(Secret, Mailbox)| {
            Mailer::new(url.fetch()?.expose_secret(), from.clone(), jobs.email.request_timeout)
                .map_err(|problem| url.error(problem))
        };
        self.smtp.as_ref().map(mailer).transpose()
    }

    pub fn endpoints(&self) -> Result<BTreeMap<String, Webhook>, ConfigError> {
        let endpoint = |(name, WebhookConfig { url, secret, .. }): (&String, &WebhookConfig)| {
            let webhook = Webhook::new(url.clone(), &secret.fetch()?);
            Ok((name.clone(), webhook.map_err(|problem| secret.error(problem))?))
        };
        self.webhooks.iter().map(endpoint).collect()
    }
}
