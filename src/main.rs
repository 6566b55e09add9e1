//! regrant keeps third-party OAuth tokens alive. `docs/architecture.md` maps these modules.

mod actions;
mod cli;
mod config;
mod demo;
mod http;
mod lifecycle;
mod links;
mod net;
mod notify;
mod outage;
mod private_db;
mod provider;
mod queue;
mod scheduler;
mod store;
mod text;
mod worker;

#[tokio::main]
async fn main() -> std::process::ExitCode {
    net::install_tls();
    cli::run().await
}
