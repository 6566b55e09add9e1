//! Posts to Slack, and sorts its refusals.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, de::IgnoredAny};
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

pub struct Slack {
    client: SlackClient<Connector>,
    target: SlackTarget,
}

/// slack-morphism's own requests cannot turn off mrkdwn, nor unfurling for a webhook.
#[derive(Serialize)]
struct Post<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<&'a str>,
    #[serde(flatten)]
    content: SlackMessageContent,
    mrkdwn: bool,
    unfurl_links: bool,
    unfurl_media: bool,
}

impl Slack {
    pub fn new(target: SlackTarget, timeout: Duration) -> reqwest::Result<Self> {
        let api_url = match &target {
            SlackTarget::Bot { api_url, .. } => Some(api_url.clone()),
            SlackTarget::Webhook(_) => None,
        };
        let client = SlackClient::new(Connector { http: net::client(timeout)?, api_url });
        Ok(Self { client, target })
    }

    /// `text` is already escaped.
    pub async fn post(&self, text: String) -> Result<(), Refusal> {
        let mut post = Post {
            channel: None,
            content: SlackMessageContent::new().with_text(text),
            mrkdwn: false,
            unfurl_links: false,
            unfurl_media: false,
        };
        let sent: ClientResult<IgnoredAny> = match &self.target {
            SlackTarget::Bot { token, channel, .. } => {
                post.channel = Some(channel);
                let token = SlackApiToken::new(token.expose_secret().into());
                let session = self.client.open_session(&token).http_session_api;
                session.http_post("chat.postMessage", &post, None).await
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
        sent.map(drop).map_err(refusal)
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
