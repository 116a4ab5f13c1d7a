//! Keeping and copying: `pin`, `unpin`, `forget`, `copy` and `run --copy-to`.

#[path = "../clouds/mod.rs"]
mod clouds;
#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code)]
#[path = "../catalog/helpers.rs"]
mod catalog;

mod copy;
mod copy_clouds;
mod copy_daemon;
mod copy_wal;
mod forget;
mod helpers;
mod pins;
