//! The HTTP API.

mod auth;
mod connections;
mod error;
mod extract;
mod grant_body;
mod health;
mod reauth_queue;
mod tokens;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderValue, header},
    middleware::{self, Next},
    response::Response,
    routing::{get, post},
    serve::ListenerExt,
};
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use self::{auth::KeyCache, error::ApiError, extract::LARGEST_BODY};
use crate::{actions::Keeper, links::Links, store::Keyring};

/// A caller is better served by a 503 than by a wait on a database that has gone quiet.
const LONGEST_REQUEST: Duration = Duration::from_secs(5);
/// A client that never finishes its request must not hold up a shutdown.
const LONGEST_DRAIN: Duration = Duration::from_secs(10);

pub struct Api {
    keeper: Keeper,
    keyring: Arc<Keyring>,
    links: Links,
    keys: KeyCache,
    open: AtomicBool,
}

type Shared = Arc<Api>;

impl Api {
    pub fn new(keeper: Keeper, keyring: Arc<Keyring>, links: Links) -> Arc<Self> {
        Arc::new(Self { keeper, keyring, links, keys: KeyCache::default(), open: false.into() })
    }

    /// Until the start-up checks have passed, every route but `/healthz` answers 503.
    pub fn open(&self) {
        self.open.store(true, Ordering::Relaxed);
    }

    /// Runs until told to stop, and then until the requests in hand are answered.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> std::io::Result<()> {
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let server = axum::serve(listener, router(self));
        let overdue = async {
            stop.cancelled().await;
            sleep(LONGEST_DRAIN).await;
        };
        tokio::select! {
            result = server.with_graceful_shutdown(stop.clone().cancelled_owned()) => result,
            () = overdue => Ok(()),
        }
    }
}

fn router(api: Shared) -> Router {
    Router::new()
        .route("/v1/tokens/{tenant}/{provider}/{account}", get(tokens::read))
        .route("/v1/tokens/{tenant}/{provider}/{account}/rejected", post(tokens::rejected))
        .route("/admin/connections", get(connections::list))
        .route(
            "/admin/connections/{tenant}/{provider}/{account}",
            get(connections::inspect).put(connections::store).delete(connections::delete),
        )
        .route(
            "/admin/connections/{tenant}/{provider}/{account}/refresh",
            post(connections::refresh),
        )
        .route("/admin/oauth-reauth-queue", get(reauth_queue::list))
        .route("/readyz", get(health::ready))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&api), while_available))
        .route("/healthz", get(health::alive))
        .fallback(async || ApiError::NotFound("there is no such route"))
        .method_not_allowed_fallback(async || ApiError::WrongMethod)
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .layer(middleware::map_response(never_cached))
        .with_state(api)
}

async fn while_available(
    State(api): State<Shared>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !api.open.load(Ordering::Relaxed) {
        return Err(ApiError::Unavailable);
    }
    timeout(LONGEST_REQUEST, next.run(request)).await.map_err(|_| ApiError::Unavailable)
}

async fn never_cached(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
