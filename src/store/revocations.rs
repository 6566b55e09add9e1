//! The secrets of deleted connections, until their providers have revoked them.

use sqlx::{PgConnection, PgExecutor, PgPool, types::Json};

use super::{BindKey, Keyring, Result, Secrets, Slot, connections::Connection};
use crate::{
    lifecycle::{ConnectionId, ConnectionKey, Timestamp},
    provider::{Answer, Params},
};

#[derive(sqlx::FromRow)]
pub struct Pending {
    #[sqlx(flatten)]
    pub secrets: Secrets,
    #[sqlx(json)]
    pub params: Params,
    pub created_at: Timestamp,
    pub now: Timestamp,
}

pub async fn insert(db: &mut PgConnection, connection: &Connection) -> Result<()> {
    let Secrets { access_token, refresh_token, client_id, client_secret } =
        &connection.grant.secrets;
    let sql = "INSERT INTO regrant.revocations VALUES ($4, $1, $2, $3, $5, $6, $7, $8, $9)";
    let query = sqlx::query(sql).bind_key(&connection.key).bind(connection.id);
    let query = query.bind(access_token).bind(refresh_token).bind(client_id).bind(client_secret);
    query.bind(Json(&connection.grant.params)).execute(db).await?;
    Ok(())
}

pub async fn find(pool: &PgPool, id: ConnectionId) -> Result<Option<Pending>> {
    let sql =
        "SELECT access_token, refresh_token, client_id, client_secret, params, created_at, now()
               FROM regrant.revocations WHERE connection_id = $1";
    Ok(sqlx::query_as(sql).bind(id).fetch_optional(pool).await?)
}

/// A refresh that ended after the delete has replaced the tokens to revoke.
pub async fn update(
    db: impl PgExecutor<'_>,
    keyring: &Keyring,
    (id, key): (ConnectionId, &ConnectionKey),
    answer: &Answer,
) -> Result<()> {
    let access =
        answer.access.as_ref().ok().map(|it| keyring.seal(Slot::AccessToken(key), &it.token));
    let refresh = answer.refresh_token.as_ref().map(|it| keyring.seal(Slot::RefreshToken(key), it));
    let sql = "UPDATE regrant.revocations
               SET access_token = coalesce($2, access_token), refresh_token = coalesce($3, refresh_token)
               WHERE connection_id = $1";
    sqlx::query(sql).bind(id).bind(access).bind(refresh).execute(db).await?;
    Ok(())
}

pub async fn erase(db: &mut PgConnection, id: ConnectionId) -> Result<()> {
    sqlx::query("DELETE FROM regrant.revocations WHERE connection_id = $1")
        .bind(id)
        .execute(db)
        .await?;
    Ok(())
}

pub async fn cancel(db: &mut PgConnection, keys: &[ConnectionKey]) -> Result<()> {
    let sql = "DELETE FROM regrant.revocations WHERE (tenant_id, provider, account_id)
               IN (SELECT * FROM unnest($1::text[], $2::text[], $3::text[]))";
    sqlx::query(sql).bind_keys(keys.iter()).execute(db).await?;
    Ok(())
}
