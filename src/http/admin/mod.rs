//! The routes that need an admin key.

pub mod connections;
pub mod nango;
pub mod queue;
pub mod reports;
