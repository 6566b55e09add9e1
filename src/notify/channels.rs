//! Which Slack channel an alert goes to.

use std::collections::BTreeMap;

use super::Channel;
use crate::{lifecycle::TenantId, store::alerts::Routing};

pub struct Channels {
    pub default: Option<Channel>,
    pub by_tenant: BTreeMap<TenantId, Channel>,
}

impl Channels {
    /// None means the log.
    pub fn of(&self, tenant: Option<&TenantId>) -> Option<&Channel> {
        tenant.and_then(|tenant| self.by_tenant.get(tenant)).or(self.default.as_ref())
    }

    pub fn routing(&self, channel: &Channel) -> Routing<'_> {
        let name = channel.name();
        let own = self.by_tenant.iter().filter(|(_, own)| own.name() == name);
        let is_default = self.default.as_ref().is_some_and(|default| default.name() == name);
        Routing {
            tenants: own.map(|(tenant, _)| tenant).collect(),
            all_but: is_default.then(|| self.by_tenant.keys().collect()),
        }
    }
}
