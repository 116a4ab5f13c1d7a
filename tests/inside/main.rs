//! Looking inside the backups: `query`, `open`, `dump` and `undo`.

#[path = "../support/mod.rs"]
mod support;

mod app;
mod dump;
mod errors;
mod native;
mod open;
mod query;
mod random;
mod readme;
mod undo;
mod undo_keys;
mod undo_property;
