//! Tells people what has happened.

mod slack;
mod slack_connector;
mod wording;

use std::time::Duration;

pub use self::{
    slack::{Slack, SlackTarget},
    wording::Wording,
};

/// Why a message was not delivered.
#[derive(Debug)]
pub struct Refusal {
    pub error: String,
    /// How long the receiver asked us to wait.
    pub retry_after: Option<Duration>,
    /// No retry will work until someone fixes the set-up.
    pub needs_operator: bool,
}
