//! A scratch Postgres cluster that listens on a Unix socket.

use std::{
    env, fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use nix::{
    sys::signal::Signal,
    unistd::{Uid, User},
};
use tempfile::TempDir;

use super::{
    Process, Target,
    process::{Output, run, run_to_success},
};

/// `initdb` is slow, so it runs once and each test gets a copy.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let scratch = scratch_directory();
    let data = scratch.path().join("data");
    let mut initdb = server_command("initdb");
    initdb.args(["--no-sync", "--auth=trust", "-U", "postgres", "-E", "UTF8", "--locale=C"]);
    run_to_success(initdb.arg(&data));
    let template = Path::new(env!("CARGO_TARGET_TMPDIR")).join("postgres-template");
    let _ = fs::remove_dir_all(&template);
    run_to_success(Command::new("cp").arg("-Rp").arg(data).arg(&template));
    template
});

pub fn postgres_program(name: &str) -> PathBuf {
    let folder = env::var_os("POSTGRES_BIN").expect("POSTGRES_BIN is not set; use tests/run");
    Path::new(&folder).join(name)
}

/// Postgres will not run as root.
fn server_user() -> Option<User> {
    Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn server_command(name: &str) -> Command {
    as_server_user(Command::new(postgres_program(name)))
}

pub fn as_server_user(mut command: Command) -> Command {
    command.current_dir("/");
    if let Some(user) = server_user() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command
}

fn scratch_directory() -> TempDir {
    let directory = tempfile::Builder::new().prefix("regrant-test-").tempdir_in("/tmp").unwrap();
    chown(&directory, server_user().map(|user| user.uid.as_raw()), None).unwrap();
    directory
}

pub struct Postgres {
    server: Option<Process>,
    directory: TempDir,
}

impl Postgres {
    /// With a database `regrant`, whose owner `owner` is no superuser.
    pub async fn new() -> Self {
        let directory = scratch_directory();
        run_to_success(
            Command::new("cp").arg("-Rp").arg(&*TEMPLATE).arg(directory.path().join("data")),
        );
        let mut postgres = Self { server: None, directory };
        postgres.start().await;
        let mut psql = Command::new(postgres_program("psql"));
        psql.args([
            "-X",
            "-c",
            "CREATE ROLE owner LOGIN",
            "-c",
            "CREATE DATABASE regrant OWNER owner",
        ]);
        run_to_success(psql.arg(postgres.url_of("postgres", "postgres")));
        postgres
    }

    pub fn url(&self) -> String {
        self.url_of("owner", "regrant")
    }

    pub fn url_of(&self, role: &str, database: &str) -> String {
        format!("postgres:///{database}?user={role}&host={}", self.directory.path().display())
    }

    /// The server's user may write here.
    pub fn folder(&self) -> &Path {
        self.directory.path()
    }

    pub fn socket(&self) -> Target {
        Target::Socket(self.folder().join(".s.PGSQL.5432"))
    }

    pub fn psql(&self, role: &str, arguments: &[&str]) -> Output {
        let mut psql = Command::new(postgres_program("psql"));
        run(psql
            .args(["-XAtq", "-v", "ON_ERROR_STOP=1"])
            .args(arguments)
            .arg(self.url_of(role, "regrant")))
    }

    pub async fn start(&mut self) {
        let mut postgres = server_command("postgres");
        postgres.arg("-D").arg(self.directory.path().join("data"));
        postgres.arg("-k").arg(self.directory.path());
        // Without fsync a crash of the server loses nothing; only a crash of the machine would.
        postgres.args(["-c", "listen_addresses=", "-c", "fsync=off", "-c", "max_connections=200"]);
        let server = Process::spawn("postgres", &mut postgres);
        server.logs("ready to accept connections").await;
        self.server = Some(server);
    }

    /// Ends the server with no checkpoint and no goodbye to its clients.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::SIGQUIT);
            server.reap();
        }
    }

    pub fn dump(&self) -> String {
        run_to_success(Command::new(postgres_program("pg_dump")).arg(self.url()))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
