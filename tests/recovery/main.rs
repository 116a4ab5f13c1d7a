//! That a backup comes back: verify, drills, checkpoints, keys, index repair and the runbook.

#[path = "../support/mod.rs"]
mod support;

mod checkpoint;
mod corruption;
mod drill;
mod encryption;
mod end_to_end;
mod engine;
mod helpers;
mod repair;
mod runbook;
mod runbook_text;
mod verify;
