//! The disaster matrix: kills, losses and races at seeded moments. See docs/testing.md.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code)]
#[path = "../recovery/runbook_text.rs"]
mod runbook_text;
#[allow(dead_code)]
#[path = "../pitr/scenario.rs"]
mod scenario;

mod back_and_forth;
mod check;
mod crowd;
mod kill_point;
mod killed_backup;
mod killed_copy;
mod killed_follower;
mod killed_prune;
mod killed_restore;
mod losses;
mod rounds;
