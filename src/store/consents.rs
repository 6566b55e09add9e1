//! Invitations, and consents that have begun.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor, PgPool, types::Json};

use super::{BindKey, Result, audit::Actor, seconds};
use crate::{
    lifecycle::{ConnectionKey, ProviderName, Timestamp},
    provider::Params,
    ticket::Ticket,
};

#[derive(Clone, Copy, sqlx::Type)]
#[sqlx(transparent)]
pub struct InvitationId(i64);

#[derive(sqlx::FromRow)]
pub struct Invitation {
    pub id: InvitationId,
    #[sqlx(json)]
    pub params: Params,
    pub invitee: Option<String>,
    pub issued_by: String,
    pub used: bool,
    pub expired: bool,
}

pub struct NewInvitation<'a> {
    pub key: &'a ConnectionKey,
    pub params: &'a Params,
    pub invitee: Option<&'a str>,
    pub lifetime: Duration,
}

/// Who is consenting, and for what.
#[derive(Clone, sqlx::FromRow)]
pub struct Flow {
    #[sqlx(flatten)]
    pub key: ConnectionKey,
    #[sqlx(json)]
    pub params: Params,
    pub person: String,
    pub invitation_id: Option<InvitationId>,
    pub may_switch: bool,
}

pub async fn invite(
    db: &mut PgConnection,
    new: &NewInvitation<'_>,
    by: &str,
) -> Result<(Ticket, Timestamp)> {
    let ticket = Ticket::random();
    let sql = "INSERT INTO regrant.invitations
                   (tenant_id, provider, account_id, hash, params, invitee, issued_by, expires_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, now() + make_interval(secs => $8))
               RETURNING expires_at";
    let query =
        sqlx::query_scalar(sql).bind_key(new.key).bind(ticket.hash()).bind(Json(new.params));
    let expires_at =
        query.bind(new.invitee).bind(by).bind(seconds(new.lifetime)).fetch_one(db).await?;
    Ok((ticket, expires_at))
}

/// An invitation for another connection is none.
pub async fn invitation(
    pool: &PgPool,
    key: &ConnectionKey,
    ticket: &Ticket,
) -> Result<Option<Invitation>> {
    let sql = "SELECT id, params, invitee, issued_by, used_at IS NOT NULL AS used, expires_at <= now() AS expired
               FROM regrant.invitations WHERE (tenant_id, provider, account_id, hash) = ($1, $2, $3, $4)";
    Ok(sqlx::query_as(sql).bind_key(key).bind(ticket.hash()).fetch_optional(pool).await?)
}

/// False if it has been used, or withdrawn.
pub async fn use_invitation(db: impl PgExecutor<'_>, id: InvitationId) -> Result<bool> {
    let sql = "UPDATE regrant.invitations SET used_at = now() WHERE id = $1 AND used_at IS NULL";
    Ok(sqlx::query(sql).bind(id).execute(db).await?.rows_affected() == 1)
}

/// So that an old link cannot bring back a connection that was deleted.
pub async fn withdraw(db: &mut PgConnection, key: &ConnectionKey) -> Result<()> {
    let sql = "WITH flows AS (DELETE FROM regrant.consent_flows WHERE (tenant_id, provider, account_id) = ($1, $2, $3))
               DELETE FROM regrant.invitations WHERE (tenant_id, provider, account_id) = ($1, $2, $3)";
    sqlx::query(sql).bind_key(key).execute(db).await?;
    Ok(())
}

/// Once a connection is fixed, the links that were emailed for that must not replace its grant.
pub async fn expire_emailed(db: &mut PgConnection, key: &ConnectionKey) -> Result<()> {
    let sql = "UPDATE regrant.invitations SET expires_at = now()
               WHERE (tenant_id, provider, account_id, issued_by) = ($1, $2, $3, $4) AND expires_at > now()";
    sqlx::query(sql).bind_key(key).bind(Actor::Worker.to_string()).execute(db).await?;
    Ok(())
}

/// For a consent that ended elsewhere. Returns who began one last.
pub async fn end_flows(db: &mut PgConnection, key: &ConnectionKey) -> Result<Option<String>> {
    let sql = "WITH ended AS (DELETE FROM regrant.consent_flows
                              WHERE (tenant_id, provider, account_id) = ($1, $2, $3) RETURNING person, expires_at)
               SELECT person FROM ended WHERE expires_at > now() ORDER BY expires_at DESC LIMIT 1";
    Ok(sqlx::query_scalar(sql).bind_key(key).fetch_optional(db).await?)
}

/// Returns the flow's `state`.
pub async fn begin(
    db: &mut PgConnection,
    flow: &Flow,
    browser: &Ticket,
    lifetime: Duration,
) -> Result<Ticket> {
    let state = Ticket::random();
    let sql = "INSERT INTO regrant.consent_flows
               VALUES ($4, $5, $1, $2, $3, $6, $7, $8, $9, now() + make_interval(secs => $10))";
    let query = sqlx::query(sql).bind_key(&flow.key).bind(state.hash()).bind(browser.hash());
    let query = query.bind(Json(&flow.params)).bind(&flow.person).bind(flow.invitation_id);
    query.bind(flow.may_switch).bind(seconds(lifetime)).execute(db).await?;
    Ok(state)
}

/// Gives a live flow once, and only to the browser that began it.
pub async fn take(
    pool: &PgPool,
    provider: &ProviderName,
    state: &Ticket,
    browser: &Ticket,
) -> Result<Option<Flow>> {
    let sql = "DELETE FROM regrant.consent_flows
               WHERE (hash, browser_hash, provider) = ($1, $2, $3) AND expires_at > now()
               RETURNING tenant_id, provider, account_id, params, person, invitation_id, may_switch";
    Ok(sqlx::query_as(sql)
        .bind(state.hash())
        .bind(browser.hash())
        .bind(provider)
        .fetch_optional(pool)
        .await?)
}
