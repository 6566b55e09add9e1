//! Checks one token. Only a refusal that persists has any effect.

use std::sync::Arc;

use crate::{
    actions::{Checked, Outbound},
    provider::Validity,
    queue::{Handler, Outcome, Run, jobs::Validate},
};

pub struct Validator(pub Arc<Outbound>);

impl Handler for Validator {
    type Job = Validate;

    async fn run(&self, job: Validate, run: &Run) -> anyhow::Result<Outcome> {
        let Checked::Token { validity, .. } = self.0.check(&job.key, Some(job.version)).await?
        else {
            return Ok(Outcome::done("not needed any more"));
        };
        let may_retry = run.failed_runs + 1 < self.0.keeper.config.jobs.validate.attempts.get();
        Ok(match validity {
            Validity::Valid => Outcome::done("valid"),
            Validity::RateLimited(fault) | Validity::Transient(fault) => {
                Outcome::Done(format!("assumed valid: {}", fault.code))
            }
            Validity::Invalid(fault) if may_retry => {
                Outcome::Retry { after: run.backoff, error: fault.message }
            }
            Validity::Invalid(fault) => {
                tracing::warn!(detail = fault.message, "the token is invalid");
                self.0.keeper.record_invalid(&job, fault).await?;
                Outcome::done("invalid")
            }
        })
    }
}
