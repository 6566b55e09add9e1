//! The life of a connection, as pure functions: a state and an event in, a state and the work that
//! follows out. Nothing here reads a clock, draws a random number or does I/O.

pub mod duration;
mod event;
mod failure;
mod grant_end;
mod names;
mod policy;
mod schedule;
mod staleness;
mod state;
#[cfg(test)]
mod tests;
mod transition;

pub use event::{AlertKind, Asker, Effect, Event};
pub use failure::{Class, Failure, Fault, ROTATION_LOST, SCOPE_LOST, TOKEN_INVALID, WORKER_LOST};
pub use names::{AccountId, ConnectionId, ConnectionKey, InvalidName, ProviderName, TenantId};
pub use policy::{Action, GrantKind, Policy, ProviderTraits, backoff};
pub use schedule::expiry_after;
pub use staleness::Standing;
pub use state::{Ask, End, Health, Next, State, Status, Token, Told, Trouble};
pub use transition::{Context, Transition};

pub type Timestamp = chrono::DateTime<chrono::Utc>;
