//! Gives each connection that is due its one refresh job.

use super::{Pass, Scheduler};
use crate::{
    queue::{Kind, jobs::RefreshAttempt},
    store::{self, due},
};

impl Scheduler {
    pub(super) async fn enqueue_due(&self) -> anyhow::Result<Pass> {
        let (pool, queue) = (&self.keeper.pool, &self.keeper.queue);
        if !due::any(pool).await? {
            return Ok(Pass::AllDone);
        }
        let mut tx = store::begin(pool).await?;
        let backlog = self.jobs.refresh.backlog.get() as usize;
        let room = queue.room(&mut tx, Kind::Refresh, backlog).await?;
        let due = due::lock_due(&mut tx, &room.crowded, room.batch).await?;
        if due.is_empty() {
            return Ok(Pass::AllDone);
        }
        let job = |due: &due::Due| {
            (RefreshAttempt { connection_id: due.id, key: due.key.clone() }, due.at)
        };
        let ids = queue.push_all(&mut tx, due.iter().map(job).collect()).await?;
        due::assign_jobs(&mut tx, &due, &ids).await?;
        tx.commit().await?;
        tracing::debug!(count = due.len(), "enqueued refreshes");
        Ok(if due.len() == room.batch { Pass::MoreToDo } else { Pass::AllDone })
    }
}
