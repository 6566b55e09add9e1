//! The command line.

mod database;
mod keys;
mod logging;
mod output;
mod roles;
mod serve_demo;
mod token;

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, Parser, Subcommand};

use self::{database::Database, roles::Roles};
use crate::{
    config::{Config, ConfigError, LogFormat, Sources},
    lifecycle::{AccountId, ConnectionKey, ProviderName, TenantId},
};

/// Keeps third-party OAuth tokens alive.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 bad usage or config, 3 re-authorization needed."
)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Options {
    /// The settings file [default: regrant.toml, if there is one]
    #[arg(long, global = true, env = "REGRANT_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the private database lives when DATABASE_URL is not set
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[arg(long, global = true, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Subcommand)]
enum Command {
    /// Migrate, then run the API, a worker and a scheduler in one process
    Serve {
        /// Use a throwaway database, a practice OAuth provider and a few connections
        #[arg(long)]
        demo: bool,
    },
    /// Serve HTTP
    Api,
    /// Run jobs: refreshes, escalations and alerts
    Worker,
    /// Enqueue refreshes and cron jobs as they fall due
    Scheduler,
    /// Create or upgrade the database's schema
    Migrate,
    /// Create, list and revoke API keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Print a connection's access token
    ///
    /// Reads the database, or the server at REGRANT_URL with the key in REGRANT_KEY.
    Token(Name),
}

/// A connection's name, as three arguments.
#[derive(Args)]
struct Name {
    tenant: TenantId,
    provider: ProviderName,
    account: AccountId,
}

impl From<Name> for ConnectionKey {
    fn from(name: Name) -> Self {
        Self { tenant_id: name.tenant, provider: name.provider, account_id: name.account }
    }
}

impl Options {
    fn load(&self, sources: &Sources) -> Result<Config, ConfigError> {
        let mut config = Config::load(sources)?;
        config.data_dir = self.data_dir.clone().or(config.data_dir);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        logging::start(&config.log);
        Ok(config)
    }
}

pub async fn run() -> ExitCode {
    let Cli { options, command } = Cli::parse();
    let Err(error) = dispatch(options, command).await else {
        return ExitCode::SUCCESS;
    };
    logging::last_words(&error);
    ExitCode::from(match () {
        () if error.is::<ConfigError>() => 2,
        () if error.is::<token::NeedsReauth>() => 3,
        () => 1,
    })
}

async fn dispatch(options: Options, command: Command) -> anyhow::Result<()> {
    if let Command::Serve { demo: true } = command {
        return serve_demo::run(&options).await;
    }
    let config = &options.load(&Sources::read(options.config.as_deref())?)?;
    match command {
        Command::Serve { .. } => roles::run(config, Roles::All).await,
        Command::Api => roles::run(config, Roles::Api).await,
        Command::Worker => roles::run(config, Roles::Worker).await,
        Command::Scheduler => roles::run(config, Roles::Scheduler).await,
        Command::Migrate => {
            Database::with(config, async |database| database.migrate().await).await?;
            output::line("The schema is up to date.")
        }
        Command::Keys(command) => {
            Database::with(config, async |database| {
                keys::run(database.checked().await?, command).await
            })
            .await
        }
        Command::Token(name) => token::run(config, name.into()).await,
    }
}
