//! Requests for a refresh, and for a person.

use super::Keeper;
use crate::{
    lifecycle::{Asker, ConnectionId, ConnectionKey, Event, Timestamp},
    store::{
        Result,
        audit::{Action, Actor},
    },
};

pub enum Requested {
    Accepted,
    NoSuchConnection,
    /// There is no refresh token.
    NotRenewable,
}

impl Keeper {
    pub async fn request_refresh(&self, key: &ConnectionKey, actor: &Actor) -> Result<Requested> {
        let Some(mut change) = self.change_by_key(key, actor).await? else {
            return Ok(Requested::NoSuchConnection);
        };
        if !change.connection.state.token.renewable {
            return Ok(Requested::NotRenewable);
        }
        change.apply(Event::Asked(Asker::Operator));
        change.audit(Action::RequestRefresh, "ok", None).await?;
        change.commit().await?;
        Ok(Requested::Accepted)
    }

    /// Many callers report the same token, and only the first report of the current one counts.
    /// False if there is no such connection.
    pub async fn report_rejected(
        &self,
        key: &ConnectionKey,
        version: i64,
        actor: &Actor,
    ) -> Result<bool> {
        let Some(mut change) = self.change_by_key(key, actor).await? else {
            return Ok(false);
        };
        let before = change.connection.state.clone();
        if change.connection.grant.version == version {
            change.apply(Event::Asked(Asker::Caller));
        }
        if change.connection.state != before {
            change.audit(Action::ReportRejected, "ok", Some(&format!("version {version}"))).await?;
            change.commit().await?;
        }
        Ok(true)
    }

    /// False if the failure has been escalated, fixed or deleted already.
    pub async fn escalate(&self, id: ConnectionId, failed_at: Timestamp) -> Result<bool> {
        let Some(mut change) = self.change(id, &Actor::Worker).await? else {
            return Ok(false);
        };
        change.apply(Event::Escalating { failed_at });
        if change.effects.is_empty() {
            return Ok(false);
        }
        change.commit().await?;
        Ok(true)
    }
}
