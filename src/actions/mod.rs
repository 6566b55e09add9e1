//! Everything that changes a connection. Routes, commands and jobs all come through here, so the
//! rules, their follow-up jobs and the audit entry always share one transaction.

mod attempt;
mod change;
mod grants;
mod requests;

use std::sync::Arc;

use sqlx::PgPool;

pub use self::{
    attempt::{Attempt, Start},
    grants::{Expiry, NewGrant},
    requests::Requested,
};
use crate::{
    config::Config,
    lifecycle::{Context, Policy, ProviderName, Timestamp},
    provider::Providers,
    queue::Queue,
};

#[derive(Clone)]
pub struct Keeper {
    pub pool: PgPool,
    pub queue: Queue,
    pub providers: Arc<Providers>,
    policy: Arc<Policy>,
}

impl Keeper {
    pub fn new(pool: PgPool, config: &Config) -> Self {
        Self {
            pool,
            queue: Queue::new(config.jobs.queues.clone()),
            providers: Arc::new(config.providers.clone()),
            policy: Arc::new(config.jobs.lifecycle.clone()),
        }
    }

    fn context(&self, provider: &ProviderName, now: Timestamp) -> Context<'_> {
        let provider = self.providers.traits(provider);
        Context { policy: &self.policy, provider, now, roll: rand::random() }
    }
}
