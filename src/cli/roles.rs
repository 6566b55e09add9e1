//! Starts the long-running roles, and drains them on a signal.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use futures_util::future::OptionFuture;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};
use tokio_util::sync::CancellationToken;

use super::database::Database;
use crate::{actions::Keeper, config::Config, http::Api, scheduler::Scheduler, worker::Worker};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Roles {
    All,
    Api,
    Worker,
    Scheduler,
}

impl Roles {
    fn include(self, role: Self) -> bool {
        self == Self::All || self == role
    }
}

pub async fn run(config: &Config, roles: Roles) -> anyhow::Result<()> {
    let (stop, (ready, _)) = (stop_on_signal()?, oneshot::channel());
    Database::with(config, async |database| run_on(database, config, roles, &stop, ready).await)
        .await
}

/// Later signals are only logged: a worker may hold the one live copy of a refresh token.
pub fn stop_on_signal() -> anyhow::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                tracing::info!("stopping once the work in hand is done and saved");
                stop.cancel();
            }
        });
    }
    Ok(stop)
}

/// `ready` gets the address listened on, once the start-up checks have passed.
pub async fn run_on(
    database: &Database,
    config: &Config,
    roles: Roles,
    stop: &CancellationToken,
    ready: oneshot::Sender<SocketAddr>,
) -> anyhow::Result<()> {
    let keeper = Keeper::new(database.pool.clone(), config);
    let keyring =
        (roles != Roles::Scheduler).then(|| database.keyring().map(Arc::new)).transpose()?;
    let keyring_for = |role| keyring.clone().filter(|_| roles.include(role));

    let listener = roles.include(Roles::Api).then(|| TcpListener::bind(config.listen));
    let listener = OptionFuture::from(listener).await.transpose();
    let listener = listener.with_context(|| format!("cannot listen on {}", config.listen))?;
    let address = listener.as_ref().map_or(Ok(config.listen), TcpListener::local_addr)?;
    let links = config.links(address)?;

    let worker = keyring_for(Roles::Worker)
        .map(|keyring| Worker::new(config, keeper.clone(), keyring, links.clone()));
    let worker = worker.transpose()?;
    let scheduler = roles.include(Roles::Scheduler).then(|| Scheduler::new(config, keeper.clone()));
    let api = keyring_for(Roles::Api).map(|keyring| Api::new(keeper, keyring, links));
    let server = api.clone().zip(listener).map(|(api, listener)| {
        tracing::info!("listening on http://{address}");
        tokio::spawn(api.serve(listener, stop.clone()))
    });

    let checks = async {
        database.wait_until_up().await?;
        if roles == Roles::All {
            database.migrate().await?;
        }
        database.checked().await?;
        OptionFuture::from(keyring.as_deref().map(|keyring| database.verify(keyring)))
            .await
            .transpose()
    };
    if stop.run_until_cancelled(checks).await.transpose()?.is_none() {
        return Ok(());
    }
    if let Some(api) = api {
        api.open();
        tracing::info!("api ready");
    }
    let _ = ready.send(address);

    let (served, ..) = tokio::join!(
        OptionFuture::from(server),
        OptionFuture::from(worker.map(|worker| worker.run(stop.clone()))),
        OptionFuture::from(scheduler.map(|scheduler| scheduler.run(stop.clone()))),
    );
    served.transpose()?.transpose()?;
    Ok(())
}
