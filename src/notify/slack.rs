//! Posts to Slack, and sorts its refusals.

use std::{collections::BTreeMap, time::Duration};

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use slack_morphism::{
    ClientResult, SlackApiToken, SlackClient, SlackClientApiCallContext, SlackClientHttpConnector,
    SlackMessageContent, errors::SlackClientError,
};

use super::{Refusal, slack_connector::Connector};
use crate::{
    net::{self, Endpoint},
    text::one_line,
};

/// The `ok: false` codes that pass by themselves.
const PASSING: [&str; 8] = [
    "ratelimited",
    "rate_limited",
    "service_unavailable",
    "request_timeout",
    "team_added_to_org",
    "org_login_required",
    "internal_error",
    "fatal_error",
];
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60 * 60);
const LONGEST_CODE: usize = 60;

pub enum SlackTarget {
    Bot { token: SecretString, channel: String, api_url: Endpoint },
    Webhook(Endpoint),
}

pub struct Channel {
    client: SlackClient<Connector>,
    target: SlackTarget,
}

/// Where in the channel a text goes.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Top,
    Thread {
        ts: &'a str,
        also_top: bool,
    },
    /// In place of an earlier message.
    Over {
        channel_id: &'a str,
        ts: &'a str,
    },
}

/// slack-morphism's own requests cannot turn off mrkdwn, nor unfurling for a webhook.
#[derive(Serialize)]
struct Post<'a> {
    #[serde(flatten)]
    content: SlackMessageContent,
    #[serde(flatten)]
    place: BTreeMap<&'a str, Value>,
    mrkdwn: bool,
    unfurl_links: bool,
    unfurl_media: bool,
}

#[derive(Deserialize)]
struct Posted {
    channel: Option<Value>,
    ts: Option<Value>,
}

impl Channel {
    pub fn new(target: SlackTarget, timeout: Duration) -> reqwest::Result<Self> {
        let api_url = match &target {
            SlackTarget::Bot { api_url, .. } => Some(api_url.clone()),
            SlackTarget::Webhook(_) => None,
        };
        let client = SlackClient::new(Connector { http: net::client(timeout)?, api_url });
        Ok(Self { client, target })
    }

    /// The same in every process, and no secret.
    pub fn name(&self) -> String {
        match &self.target {
            SlackTarget::Bot { channel, .. } => channel.clone(),
            SlackTarget::Webhook(url) => hex::encode(&Sha256::digest(url.url().as_str())[..8]),
        }
    }

    /// `text` is already escaped. A bot gets back the channel's id and the message's `ts`.
    pub async fn post(
        &self,
        text: String,
        place: Place<'_>,
    ) -> Result<Option<(String, String)>, Refusal> {
        let content = SlackMessageContent::new().with_text(text);
        let mut post = Post {
            content,
            place: BTreeMap::new(),
            mrkdwn: false,
            unfurl_links: false,
            unfurl_media: false,
        };
        let sent: ClientResult<Posted> = match &self.target {
            SlackTarget::Bot { token, channel, .. } => {
                let (method, place) = match place {
                    Place::Top => ("chat.postMessage", vec![]),
                    Place::Thread { ts, also_top } => (
                        "chat.postMessage",
                        vec![("thread_ts", ts.into()), ("reply_broadcast", also_top.into())],
                    ),
                    Place::Over { channel_id, ts } => {
                        // Unlike a post, an update links names by default.
                        (
                            "chat.update",
                            vec![
                                ("channel", channel_id.into()),
                                ("ts", ts.into()),
                                ("parse", "none".into()),
                            ],
                        )
                    }
                };
                post.place =
                    [("channel", channel.as_str().into())].into_iter().chain(place).collect();
                let token = SlackApiToken::new(token.expose_secret().into());
                self.client
                    .open_session(&token)
                    .http_session_api
                    .http_post(method, &post, None)
                    .await
            }
            SlackTarget::Webhook(endpoint) => {
                let context = SlackClientApiCallContext {
                    rate_control_params: None,
                    token: None,
                    tracing_span: &tracing::Span::current(),
                    is_sensitive_url: true,
                };
                let connector = &self.client.http_api.connector;
                connector.http_post_uri(endpoint.url().clone(), &post, context).await
            }
        };
        let Posted { channel, ts } = sent.map_err(refusal)?;
        let text = |value: Option<Value>| Some(one_line(value?.as_str()?, LONGEST_CODE));
        Ok(text(ts).map(|ts| (text(channel).unwrap_or_else(|| self.name()), ts)))
    }
}

fn refusal(error: SlackClientError) -> Refusal {
    let mut retry_after = None;
    let (error, needs_operator) = match error {
        SlackClientError::RateLimitError(error) => {
            retry_after = error.retry_after.map(|wait| wait.clamp(SHORTEST_WAIT, LONGEST_WAIT));
            ("rate limited".to_owned(), false)
        }
        SlackClientError::ApiError(error) => {
            (code(&error.code).to_owned(), !PASSING.contains(&error.code.as_str()))
        }
        SlackClientError::HttpError(error) => {
            let (status, body) = (error.status_code, error.http_response_body.unwrap_or_default());
            (format!("HTTP {} {}", status.as_u16(), code(&body)), !status.is_server_error())
        }
        SlackClientError::SystemError(error) => (error.message.unwrap_or_default(), false),
        _ => ("an answer that could not be read".to_owned(), false),
    };
    let error = one_line(format!("Slack: {error}").trim_end(), 300);
    Refusal { error, retry_after, needs_operator }
}

/// Only what looks like one of Slack's codes: a proxy's error page could echo the token.
fn code(text: &str) -> &str {
    let text = text.trim();
    let is_code =
        text.len() <= LONGEST_CODE && text.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    if is_code { text } else { "" }
}
