//! Catches a wrong or missing encryption key at start-up, before it can do harm.

use sqlx::PgPool;

use super::{Keyring, KeyringError, Result, Sealed, Slot, secrets};

pub async fn verify(pool: &PgPool, keyring: &Keyring) -> Result<()> {
    for id in missing_keys(pool, keyring).await? {
        if secrets::rows_using(pool, &id).await? > 0 {
            return Err(KeyringError::MissingKey(id).into());
        }
    }
    // Only now, so that a start which is refused binds no id to a mistaken key.
    for (id, sealed) in keyring.seal_with_each(Slot::KeyCheck, &"regrant".into()) {
        let sql = "INSERT INTO regrant.key_checks VALUES ($1, $2) ON CONFLICT DO NOTHING";
        sqlx::query(sql).bind(id).bind(sealed).execute(pool).await?;
    }
    // Another process may have got there first.
    missing_keys(pool, keyring).await.map(drop)
}

/// For a role that may read only the materialized table.
pub async fn verify_for_reads(pool: &PgPool, keyring: &Keyring) -> Result<()> {
    for id in missing_keys(pool, keyring).await? {
        let sql = "SELECT EXISTS (SELECT FROM regrant.tokens WHERE substring(access_token FOR length($1)) = $1)";
        if sqlx::query_scalar(sql).bind(Sealed::header(&id)).fetch_one(pool).await? {
            return Err(KeyringError::MissingKey(id).into());
        }
    }
    Ok(())
}

/// The ids of keys that the database has known and the keyring lacks. A wrong key is an error.
async fn missing_keys(pool: &PgPool, keyring: &Keyring) -> Result<Vec<String>> {
    let checks: Vec<Sealed> =
        sqlx::query_scalar("SELECT sealed FROM regrant.key_checks").fetch_all(pool).await?;
    let mut missing = Vec::new();
    for check in checks {
        match keyring.open(Slot::KeyCheck, &check) {
            Err(KeyringError::MissingKey(id)) => missing.push(id),
            opened => drop(opened?),
        }
    }
    Ok(missing)
}
