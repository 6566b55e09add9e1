//! What `client_auth = "auto"` has found out, so that no worker has to find it out again.

use sqlx::{PgConnection, PgPool};

use super::Result;
use crate::provider::{AuthStyle, Provider};

pub async fn find(db: &mut PgConnection, provider: &Provider) -> Result<Option<AuthStyle>> {
    let sql = "SELECT style FROM regrant.client_auth_styles WHERE (provider, client_id) = ($1, $2)";
    let query = sqlx::query_scalar(sql).bind(&provider.name).bind(&provider.client_id);
    Ok(query.fetch_optional(db).await?)
}

pub async fn remember(pool: &PgPool, provider: &Provider, style: AuthStyle) -> Result<()> {
    sqlx::query(
        "INSERT INTO regrant.client_auth_styles VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
    )
    .bind(&provider.name)
    .bind(&provider.client_id)
    .bind(style)
    .execute(pool)
    .await?;
    Ok(())
}
