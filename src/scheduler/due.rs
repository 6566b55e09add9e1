//! Gives each connection that is due its one refresh job.

use std::{sync::PoisonError, time::Duration};

use tokio::time::Instant;

use super::{Pass, Scheduler};
use crate::{
    queue::{Kind, jobs::RefreshAttempt},
    store::{
        self, PRUNE_BATCH,
        due::{self, Among},
        incidents,
    },
};

/// Searching past a long backlog that is crowded out takes a while, so it is done only this often.
const SEARCH_BACKLOG_EVERY: Duration = Duration::from_secs(3);
const LONG_BACKLOG: usize = 2000;

impl Scheduler {
    pub(super) async fn enqueue_due(&self) -> anyhow::Result<Pass> {
        let (pool, queue) = (&self.keeper.pool, &self.keeper.queue);
        let waiting = due::count(pool, LONG_BACKLOG).await?;
        if waiting == 0 {
            return Ok(Pass::AllDone);
        }
        let mut tx = store::begin(pool).await?;
        let backlog = self.keeper.config.jobs.refresh.backlog.get() as usize;
        let room = queue.room(&mut tx, Kind::Refresh, backlog).await?;
        let order: &[Among] = match room.crowded.is_nobody() {
            false if waiting == LONG_BACKLOG && !self.may_search_backlog() => &[Among::Recent],
            true if waiting > room.batch => &[Among::Expiring, Among::All],
            _ => &[Among::All],
        };
        let mut left = room.batch;
        for among in order {
            let due = if left > 0 {
                due::lock_due(&mut tx, *among, &room.crowded, left).await?
            } else {
                break;
            };
            let job = |due: &due::Due| {
                (RefreshAttempt { connection_id: due.id, key: due.key.clone() }, due.at)
            };
            let ids = queue.push_all(&mut tx, due.iter().map(job).collect()).await?;
            due::assign_jobs(&mut tx, &due, &ids).await?;
            left -= due.len();
        }
        tx.commit().await?;
        Pass::more_if(left == 0 && room.batch > 0)
    }

    fn may_search_backlog(&self) -> bool {
        let mut last = self.searched_backlog_at.lock().unwrap_or_else(PoisonError::into_inner);
        let may = last.elapsed() >= SEARCH_BACKLOG_EVERY;
        if may {
            *last = Instant::now();
        }
        may
    }

    pub(super) async fn tend_incidents(&self) -> anyhow::Result<Pass> {
        if !incidents::any_work(&self.keeper.pool).await? {
            return Ok(Pass::AllDone);
        }
        self.keeper.tend_incidents().await?;
        Pass::more_if(incidents::release(&self.keeper.pool).await? == PRUNE_BATCH as u64)
    }
}
