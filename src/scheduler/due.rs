//! Gives each connection that is due its one refresh job.

use std::{
    sync::{MutexGuard, PoisonError},
    time::Duration,
};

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

/// Searching past a long backlog that is crowded out takes a while. Once that has found all there
/// is, it is done only this often.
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
        let is_costly = waiting == LONG_BACKLOG && !room.crowded.is_nobody();
        let may_search = !is_costly || self.searched_in_vain_at().elapsed() >= SEARCH_BACKLOG_EVERY;
        let order: &[Among] = match may_search {
            false => &[Among::Recent],
            true if waiting > room.batch => &[Among::Expiring, Among::All],
            true => &[Among::All],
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
        if is_costly && may_search && left > 0 {
            *self.searched_in_vain_at() = Instant::now();
        }
        Pass::more_if(left == 0 && room.batch > 0)
    }

    fn searched_in_vain_at(&self) -> MutexGuard<'_, Instant> {
        self.searched_in_vain_at.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn tend_incidents(&self) -> anyhow::Result<Pass> {
        if !incidents::any_work(&self.keeper.pool).await? {
            return Ok(Pass::AllDone);
        }
        self.keeper.tend_incidents().await?;
        Pass::more_if(incidents::release(&self.keeper.pool).await? == PRUNE_BATCH as u64)
    }
}
