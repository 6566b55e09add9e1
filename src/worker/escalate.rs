//! Puts a dead connection in front of a person: opens its queue row and enqueues the warning.

use crate::{
    actions::Keeper,
    queue::{Handler, Outcome, Run, jobs::Escalate},
};

pub struct Escalator {
    pub keeper: Keeper,
}

impl Handler for Escalator {
    type Job = Escalate;

    async fn run(&self, job: Escalate, _: &Run) -> anyhow::Result<Outcome> {
        if !self.keeper.escalate(job.connection_id, job.failed_at).await? {
            return Ok(Outcome::done("not needed any more"));
        }
        tracing::warn!("added to the re-auth queue");
        Ok(Outcome::done("escalated"))
    }
}
