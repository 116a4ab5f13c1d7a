//! The daemon, `status`, and fleets.

#[path = "../support/mod.rs"]
mod support;

mod checks;
mod fleet;
mod fleet_commands;
mod fleet_daemon;
mod fleet_restore;
mod footprint;
mod helpers;
mod if_absent;
mod live;
mod monitoring;
mod outage;
mod schedule;
mod status;
mod stop;
