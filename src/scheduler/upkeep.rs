//! Replaces jobs that have vanished, and deletes history that is past its time.

use strum::IntoEnumIterator;

use super::{Pass, Scheduler};
use crate::{
    queue::{Kind, jobs::Escalate},
    store::{self, PRUNE_BATCH, alerts, audit, due},
};

impl Scheduler {
    /// A job is lost only by being deleted by hand or discarded as unreadable. Even so, its
    /// connection must not fall silent.
    pub(super) async fn replace_lost_jobs(&self) -> anyhow::Result<Pass> {
        let (pool, queue) = (&self.keeper.pool, &self.keeper.queue);
        let refreshes = due::forget_lost_jobs(pool).await?;
        let mut tx = store::begin(pool).await?;
        let unescalated = due::unescalated(&mut tx).await?;
        let escalations = unescalated.len();
        for due::Due { id, key, at } in unescalated {
            queue.push(&mut tx, Escalate { connection_id: id, key, failed_at: at }, at).await?;
        }
        tx.commit().await?;
        if refreshes > 0 || escalations > 0 {
            tracing::warn!(refreshes, escalations, "replaced jobs that had vanished");
        }
        Ok(Pass::AllDone)
    }

    pub(super) async fn prune(&self) -> anyhow::Result<Pass> {
        let (pool, queue) = (&self.keeper.pool, &self.keeper.queue);
        let mut batches = vec![
            audit::prune(pool, self.audit.keep).await?,
            alerts::prune(pool, queue.policy(Kind::Alert).keep_history).await?,
            queue.prune_workers(pool).await?,
        ];
        for kind in Kind::iter() {
            batches.push(queue.prune_history(pool, kind).await?);
        }
        Ok(if batches.contains(&(PRUNE_BATCH as u64)) { Pass::MoreToDo } else { Pass::AllDone })
    }
}
