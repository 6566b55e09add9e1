//! Sends one alert. Whatever goes wrong delays it, and nothing drops it.

use std::time::Duration;

use sqlx::PgPool;

use crate::{
    lifecycle::AlertKind,
    links::Links,
    notify::{Slack, Wording},
    queue::{Handler, Outcome, Run, jobs::SendAlert},
    store::alerts::{self, Undelivered},
};

const SHORTEST_WAIT_IN_LINE: Duration = Duration::from_millis(500);

pub struct Alerter {
    pub pool: PgPool,
    pub slack: Option<Slack>,
    pub links: Links,
}

impl Handler for Alerter {
    type Job = SendAlert;

    async fn run(&self, job: SendAlert, run: &Run) -> anyhow::Result<Outcome> {
        let found = alerts::undelivered(&self.pool, job.alert_id).await?;
        let Some(Undelivered { alert, behind_until, now }) = found else {
            return Ok(Outcome::done("delivered already"));
        };
        // "Recovered" must not overtake the warning that it answers.
        if let Some(until) = behind_until {
            let wait = (until - now).to_std().unwrap_or_default();
            return Ok(Outcome::Postpone(wait.max(SHORTEST_WAIT_IN_LINE)));
        }

        let wording = Wording { links: &self.links, now };
        let Some(slack) = &self.slack else {
            let text = wording.for_log(&alert);
            match alert.kind {
                AlertKind::RefreshFailing | AlertKind::Recovered => tracing::info!("alert: {text}"),
                AlertKind::ExpiredWhileLimited | AlertKind::NeedsReauth => {
                    tracing::warn!("alert: {text}")
                }
            }
            alerts::mark_delivered(&self.pool, job.alert_id).await?;
            return Ok(Outcome::done("logged"));
        };

        if let Err(refusal) = slack.post(wording.for_slack(&alert)).await {
            if refusal.needs_operator {
                let text = wording.for_log(&alert);
                tracing::error!(error = refusal.error, "Slack refuses this alert: {text}");
            }
            let after = refusal.retry_after.unwrap_or(run.backoff);
            alerts::mark_delayed(&self.pool, job.alert_id, after, &refusal.error).await?;
            return Ok(Outcome::Retry { after, error: refusal.error });
        }
        alerts::mark_delivered(&self.pool, job.alert_id).await?;
        tracing::info!(alert = %alert.kind, "sent to Slack");
        Ok(Outcome::done("sent"))
    }
}
