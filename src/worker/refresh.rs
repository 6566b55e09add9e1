//! One attempt to refresh one connection: take the lease, call the provider, save the answer.

use std::{future, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{
    actions::{Attempt, Keeper, Start},
    lifecycle::{Class, Fault},
    outage::{Outage, RETRY_EVERY},
    provider::{Answer, AuthStyle, Provider, Refresh, TokenClient},
    queue::{Handler, Outcome, Run, jobs::RefreshAttempt},
    store::{Keyring, auth_styles, leases},
};

/// Two renewals in a row can fail before the lease runs out.
const RENEWALS_PER_TERM: u32 = 3;
/// A holder that is alive usually lets go long before its lease ends.
const LONGEST_WAIT_FOR_LEASE: Duration = Duration::from_secs(1);

pub struct Refresher {
    pub keeper: Keeper,
    pub keyring: Arc<Keyring>,
    pub client: TokenClient,
    pub lease: Duration,
}

impl Handler for Refresher {
    type Job = RefreshAttempt;

    async fn run(&self, job: RefreshAttempt, run: &Run) -> anyhow::Result<Outcome> {
        let began = Instant::now();
        let start =
            self.keeper.start_attempt(&self.keyring, job.connection_id, &run.id, self.lease);
        let attempt = match start.await? {
            Start::Call(attempt) => attempt,
            Start::Leased(left) => return Ok(Outcome::Postpone(left.min(LONGEST_WAIT_FOR_LEASE))),
            Start::Stale => return Ok(Outcome::done("not needed any more")),
            Start::NoCall => return Ok(Outcome::done("no call was due")),
        };
        tokio::select! {
            result = self.call_and_save(&attempt, began) => Ok(Outcome::Done(result)),
            never = self.keep_lease(&attempt) => never,
        }
    }
}

impl Refresher {
    async fn call_and_save(&self, attempt: &Attempt, began: Instant) -> String {
        let Some((answer, style_found)) = self.call(attempt, began).await else {
            tracing::warn!("the lease was taken over before the request was sent");
            return "lease lost".into();
        };
        let counted = self.save(attempt, &answer, began.elapsed()).await;
        if let Some((provider, style)) = style_found {
            let remember = auth_styles::remember(&self.keeper.pool, provider, style);
            Outage::new("remember the client's auth style").attempt(remember).await;
        }
        match answer.access {
            _ if !counted => {
                tracing::info!("the answer came too late to count");
                "superseded".into()
            }
            Ok(_) => {
                tracing::info!(rotated = answer.refresh_token.is_some(), "refreshed");
                "refreshed".into()
            }
            Err(Fault { class, code, message, in_doubt, .. }) => {
                tracing::warn!(%class, code, detail = message, in_doubt, "the refresh failed");
                format!("{class}: {code}")
            }
        }
    }

    /// Also returns the auth style, if this call found it out. None if the lease was lost.
    async fn call(
        &self,
        attempt: &Attempt,
        began: Instant,
    ) -> Option<(Answer, Option<(&Provider, AuthStyle)>)> {
        let Some(provider) = self.keeper.providers.get(&attempt.key.provider) else {
            let message = "this provider is not in the worker's configuration";
            return Some((
                Fault::new(Class::ClientError, "unknown_provider", message).into(),
                None,
            ));
        };
        let request = Refresh {
            provider,
            refresh_token: &attempt.refresh_token,
            access_token: attempt.access_token.as_ref(),
            sent_at: attempt.sent_at,
        };
        let send = async |style| match self.still_leased(attempt, began).await {
            true => Some(self.client.refresh(&request, style).await),
            false => None,
        };

        let mut style = attempt.style.unwrap_or(AuthStyle::Basic);
        let mut answer = send(style).await?;
        let probing = attempt.style.is_none() && self.client.has_secret(provider);
        if probing && answer.may_be_about_auth_style() {
            style = AuthStyle::Body;
            answer = send(style).await?;
        }
        let found = (probing && answer.access.is_ok()).then_some((provider, style));
        Some((answer, found))
    }

    /// A worker that was paused must not send a token that its successor may have spent.
    async fn still_leased(&self, attempt: &Attempt, began: Instant) -> bool {
        began.elapsed() < self.lease / RENEWALS_PER_TERM || self.renew(attempt).await
    }

    /// Never ends, so that losing the lease cannot cancel a call or its save.
    async fn keep_lease<T>(&self, attempt: &Attempt) -> T {
        loop {
            sleep(self.lease / RENEWALS_PER_TERM).await;
            if !self.renew(attempt).await {
                return future::pending().await;
            }
        }
    }

    async fn renew(&self, attempt: &Attempt) -> bool {
        let mut outage = Outage::new("renew a lease");
        loop {
            let renewal =
                leases::renew(&self.keeper.pool, attempt.connection, attempt.lease, self.lease);
            match outage.attempt(renewal).await {
                Some(held) => return held,
                None => sleep(RETRY_EVERY).await,
            }
        }
    }

    /// Tries until it lands, through an outage and past a request to stop: the answer may hold the
    /// only live refresh token.
    async fn save(&self, attempt: &Attempt, answer: &Answer, took: Duration) -> bool {
        let mut outage =
            Outage::new("save a provider's answer, which this process will not exit without");
        loop {
            let save = self.keeper.finish_attempt(&self.keyring, attempt, answer, took);
            match outage.attempt(save).await {
                Some(counted) => return counted,
                None => sleep(RETRY_EVERY).await,
            }
        }
    }
}
