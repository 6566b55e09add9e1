//! Catches a wrong or missing encryption key at start-up, before it can do harm.

use sqlx::PgPool;

use super::{Keyring, KeyringError, Result, Sealed, Slot};

pub async fn verify(pool: &PgPool, keyring: &Keyring) -> Result<()> {
    for (id, sealed) in keyring.seal_with_each(Slot::KeyCheck, &"regrant".into()) {
        sqlx::query("INSERT INTO regrant.key_checks VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .bind(id)
            .bind(sealed)
            .execute(pool)
            .await?;
    }
    let checks: Vec<Sealed> =
        sqlx::query_scalar("SELECT sealed FROM regrant.key_checks").fetch_all(pool).await?;
    for check in checks {
        match keyring.open(Slot::KeyCheck, &check) {
            Err(KeyringError::MissingKey(id)) if !is_in_use(pool, &id).await? => {}
            opened => drop(opened?),
        }
    }
    Ok(())
}

async fn is_in_use(pool: &PgPool, key_id: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (
                   SELECT FROM regrant.connections
                   WHERE substring(access_token FOR length($1)) = $1
                      OR substring(refresh_token FOR length($1)) = $1)";
    Ok(sqlx::query_scalar(sql).bind(Sealed::header(key_id)).fetch_one(pool).await?)
}
