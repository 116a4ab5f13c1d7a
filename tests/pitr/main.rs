//! Point-in-time recovery: following the WAL, and restoring to a commit, time or LSN.

mod before;
mod chain;
mod follow;
mod prune;
mod rollback;
mod scenario;
#[path = "../support/mod.rs"]
mod support;
mod targets;
