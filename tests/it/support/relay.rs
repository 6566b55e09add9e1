//! A TCP relay, which can be pointed elsewhere or made to swallow everything for a while.

use std::path::PathBuf;

use tokio::{
    io::{AsyncRead, AsyncWrite, copy_bidirectional},
    net::{TcpListener, TcpStream, UnixStream},
    sync::watch,
};

#[derive(Clone)]
pub enum Target {
    Url(String),
    Socket(PathBuf),
}

pub struct Relay {
    pub port: u16,
    /// Each new connection goes to the next of these.
    targets: watch::Sender<Vec<Target>>,
    cut: watch::Sender<bool>,
    stranded: watch::Sender<()>,
}

impl Relay {
    pub async fn new(targets: Vec<Target>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            targets: watch::Sender::new(targets),
            cut: watch::Sender::new(false),
            stranded: watch::Sender::new(()),
        };
        let (targets, cut) = (relay.targets.subscribe(), relay.cut.subscribe());
        let stranded = relay.stranded.clone();
        tokio::spawn(async move {
            for turn in 0.. {
                let (client, _) = listener.accept().await.unwrap();
                client.set_nodelay(true).unwrap();
                let (all, faults) = (targets.borrow().clone(), (cut.clone(), stranded.subscribe()));
                tokio::spawn(async move {
                    match &all[turn % all.len()] {
                        Target::Url(url) => {
                            pipe(
                                client,
                                TcpStream::connect(url.trim_start_matches("http://")).await.ok()?,
                                faults,
                            )
                            .await
                        }
                        Target::Socket(path) => {
                            pipe(client, UnixStream::connect(path).await.ok()?, faults).await
                        }
                    }
                });
            }
        });
        relay
    }

    pub fn point_at(&self, targets: Vec<Target>) {
        self.targets.send_replace(targets);
    }

    /// While cut, nothing is delivered and nothing is refused, as when a cable is pulled.
    pub fn set_cut(&self, cut: bool) {
        self.cut.send_replace(cut);
    }

    /// Open connections never carry another byte, and are not closed. New ones work.
    pub fn strand(&self) {
        self.stranded.send_replace(());
    }

    pub fn database_url(&self) -> String {
        format!("postgres://owner@127.0.0.1:{}/regrant?sslmode=disable", self.port)
    }
}

async fn pipe(
    mut client: TcpStream,
    mut server: impl AsyncRead + AsyncWrite + Unpin,
    (mut cut, mut stranded): (watch::Receiver<bool>, watch::Receiver<()>),
) -> Option<()> {
    let mut copying = std::pin::pin!(copy_bidirectional(&mut client, &mut server));
    loop {
        cut.wait_for(|cut| !cut).await.ok()?;
        tokio::select! {
            biased;
            _ = stranded.changed() => return std::future::pending().await,
            changed = cut.changed() => changed.ok()?,
            _ = &mut copying => return None,
        }
    }
}
