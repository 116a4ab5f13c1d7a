//! The daemon, `status`, and fleets.

#[path = "../support/mod.rs"]
mod support;

mod beside;
mod checks;
mod child;
mod fleet;
mod fleet_commands;
mod fleet_daemon;
mod fleet_restore;
mod fleet_wal;
mod footprint;
mod helpers;
mod if_absent;
mod live;
mod monitoring;
mod notify;
mod outage;
mod schedule;
mod status;
mod stop;
