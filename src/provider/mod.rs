//! Talks to OAuth servers, and reads and classifies their answers.

mod answer;
pub mod catalogue;
mod classify;
mod client;
mod fields;
mod redact;
mod registry;
#[cfg(test)]
mod tests;

pub use answer::{Access, Answer};
pub use classify::Rules;
pub use client::{Refresh, TokenClient};
pub use fields::split_scopes;
pub use registry::{AuthStyle, ClientAuth, Provider, Providers};
