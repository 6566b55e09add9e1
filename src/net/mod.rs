//! Outgoing HTTP.

mod client;
mod compression;
mod endpoint;
mod private;
mod reply;

pub use self::{
    client::{Clients, client, describe, install_tls, trust},
    endpoint::Endpoint,
    private::is_plainly_private,
    reply::{Body, Reply, with_other_slash},
};
