//! Probes for a supervisor, a load balancer and Prometheus.

use std::time::Duration;

use axum::{Json, Router, extract::State, http::header, response::IntoResponse, routing::get};
use serde::Serialize;
use tokio::{
    net::TcpListener,
    sync::Mutex,
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Shared, error::ApiError, server};
use crate::{
    metrics::METRICS,
    store::fleet::{self, Vitals},
};

/// The route needs no key, so it must not let strangers make work for the database.
const VITALS_KEPT_FOR: Duration = Duration::from_secs(2);
const LONGEST_VITALS: Duration = Duration::from_secs(4);
const METRICS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type VitalsCache = Mutex<Option<(Instant, Option<Vitals>)>>;

#[derive(Serialize, utoipa::ToSchema)]
pub struct Health {
    status: &'static str,
}

/// The process is up. An outage of the database is no reason to restart it.
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Health)))]
pub async fn alive() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// It can answer reads: the database is up, or it may serve what it last read.
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = Health)))]
pub async fn ready(State(api): State<Shared>) -> Result<Json<Health>, ApiError> {
    match (api.shim.database_answers().await, api.config().reads.serve_stale_for) {
        (true, _) => Ok(alive().await),
        (false, Some(_)) => Ok(Json(Health { status: "stale" })),
        (false, None) => Err(ApiError::Unavailable),
    }
}

pub async fn metrics(State(api): State<Shared>) -> impl IntoResponse {
    let mut cache = api.vitals.lock().await;
    if api.full.is_some() && cache.as_ref().is_none_or(|(at, _)| at.elapsed() > VITALS_KEPT_FOR) {
        let vitals = timeout(
            LONGEST_VITALS,
            fleet::vitals(&api.keeper.pool, api.config().monitor.overdue_after),
        )
        .await;
        *cache = Some((Instant::now(), vitals.ok().and_then(Result::ok)));
    }
    scrape(cache.as_ref().and_then(|(_, vitals)| vitals.as_ref()))
}

fn scrape(vitals: Option<&Vitals>) -> impl IntoResponse + use<> {
    ([(header::CONTENT_TYPE, METRICS_TEXT)], METRICS.render(vitals))
}

/// For a process with no API.
pub async fn serve_metrics(listener: TcpListener, stop: CancellationToken) {
    let routes =
        Router::new().route("/healthz", get(alive)).route("/metrics", get(async || scrape(None)));
    server::serve(listener, routes, &stop).await;
}
