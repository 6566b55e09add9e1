//! Delivers one event to one endpoint.

use std::collections::BTreeMap;

use anyhow::bail;
use http::StatusCode;

use crate::{
    actions::Keeper,
    notify::{EventType, Webhook},
    queue::{Handler, Outcome, Run, jobs::SendWebhook},
    store,
};

pub struct WebhookSender {
    pub keeper: Keeper,
    pub endpoints: BTreeMap<String, Webhook>,
    pub http: reqwest::Client,
}

impl Handler for WebhookSender {
    type Job = SendWebhook;

    async fn run(
        &self,
        SendWebhook { endpoint, event }: SendWebhook,
        run: &Run,
    ) -> anyhow::Result<Outcome> {
        let (policy, now) =
            (&self.keeper.config.jobs.webhook, store::time(&self.keeper.pool).await?);
        let patience = match event.kind {
            EventType::Refreshed => policy.give_up_refreshed_after,
            EventType::StatusChanged | EventType::Deleted => policy.give_up_after,
        };
        if run.failed_runs > 0 && now > event.timestamp + patience {
            tracing::error!(endpoint, "giving up on a webhook");
            return Ok(Outcome::done("gave up"));
        }
        let Some(webhook) = self.endpoints.get(&endpoint) else {
            bail!("the webhook `{endpoint}` is not in this worker's configuration");
        };
        match webhook.send(&self.http, &format!("msg_{}", run.id), &event, now).await? {
            status if status.is_success() => Ok(Outcome::done("sent")),
            StatusCode::GONE => {
                tracing::error!(
                    endpoint,
                    "the endpoint wants no more webhooks; remove it from the config"
                );
                Ok(Outcome::done("gone"))
            }
            status => bail!("the webhook `{endpoint}` answered HTTP {status}"),
        }
    }
}
