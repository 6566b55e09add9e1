//! regrant keeps third-party OAuth tokens alive. `docs/architecture.md` maps these modules.

mod actions;
mod batch;
mod cli;
mod config;
mod demo;
mod http;
mod lifecycle;
mod links;
mod metrics;
mod net;
mod notify;
mod outage;
mod private_db;
mod provider;
mod queue;
mod scheduler;
mod store;
mod text;
mod ticket;
mod transfer;
mod worker;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> std::process::ExitCode {
    net::install_tls();
    cli::run().await
}
