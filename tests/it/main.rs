//! Runs the `regrant` binary against real Postgres clusters. Start it with `tests/run`.

#![allow(clippy::unwrap_used, reason = "in a test, a panic is the report")]

mod alerts;
mod api;
mod commands;
mod failures;
mod invariants;
mod private_database;
mod queue;
mod real_server;
mod scheduling;
mod support;
