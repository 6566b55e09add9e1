//! Who is calling, and which connection they may name.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use axum::{
    extract::{FromRequestParts, Path},
    http::{header, request::Parts},
};

use super::{
    Shared,
    error::{ApiError, NO_SUCH_CONNECTION},
};
use crate::{
    lifecycle::ConnectionKey,
    store::{
        api_keys::{self, ApiKey, KeyHash, Role, Tenants},
        audit::Actor,
    },
};

/// So a revoked key stops within this time.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// Only keys that were found, so strangers cannot fill it and a new key works at once.
#[derive(Default)]
pub struct KeyCache(Mutex<HashMap<KeyHash, (Instant, Arc<ApiKey>)>>);

impl KeyCache {
    fn entries(&self) -> MutexGuard<'_, HashMap<KeyHash, (Instant, Arc<ApiKey>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fresh(&self, hash: KeyHash) -> Option<Arc<ApiKey>> {
        let entries = self.entries();
        let (checked_at, key) = entries.get(&hash)?;
        (checked_at.elapsed() < TRUSTED_FOR).then(|| Arc::clone(key))
    }
}

/// The holder of any live key.
pub struct Reader(Arc<ApiKey>);

impl FromRequestParts<Shared> for Reader {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Shared) -> Result<Self, ApiError> {
        let hash = KeyHash::of(bearer(parts).ok_or(ApiError::Unauthenticated)?);
        if let Some(key) = api.keys.fresh(hash) {
            return Ok(Self(key));
        }
        let asked_at = Instant::now();
        let key = api_keys::find_live(&api.keeper.pool, hash).await?;
        let key = Arc::new(key.ok_or(ApiError::Unauthenticated)?);
        api.keys.entries().insert(hash, (asked_at, Arc::clone(&key)));
        Ok(Self(key))
    }
}

fn bearer(parts: &Parts) -> Option<&str> {
    let (scheme, key) = parts.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}

/// The holder of an admin key.
pub struct Admin(Arc<ApiKey>);

impl FromRequestParts<Shared> for Admin {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Shared) -> Result<Self, ApiError> {
        let Reader(key) = Reader::from_request_parts(parts, api).await?;
        (key.role == Role::Admin).then_some(Self(key)).ok_or(ApiError::Forbidden)
    }
}

pub trait Caller: FromRequestParts<Shared, Rejection = ApiError> + Send {
    fn tenants(&self) -> &Tenants;
    fn actor(&self) -> Actor;
}

impl Caller for Reader {
    fn tenants(&self) -> &Tenants {
        &self.0.tenants
    }

    fn actor(&self) -> Actor {
        self.0.actor()
    }
}

impl Caller for Admin {
    fn tenants(&self) -> &Tenants {
        &self.0.tenants
    }

    fn actor(&self) -> Actor {
        self.0.actor()
    }
}

/// The connection in the path, and a caller who may see its tenant. Handlers get a key no other
/// way, and another tenant's connection looks exactly like none.
pub struct Named<C> {
    pub caller: C,
    pub key: ConnectionKey,
}

impl<C: Caller> FromRequestParts<Shared> for Named<C> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Shared) -> Result<Self, ApiError> {
        let caller = C::from_request_parts(parts, api).await?;
        let path = Path::<(String, String, String)>::from_request_parts(parts, api).await;
        let Path((tenant, provider, account)) =
            path.map_err(|rejection| ApiError::BadRequest(rejection.body_text()))?;
        let key = ConnectionKey::parse(&tenant, &provider, &account)?;
        if !caller.tenants().allows(&key.tenant_id) {
            return Err(NO_SUCH_CONNECTION);
        }
        Ok(Self { caller, key: api.keeper.providers.canonical(key) })
    }
}
