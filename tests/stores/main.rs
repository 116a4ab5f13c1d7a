//! The stores: what all of them do alike, their cold tiers, their credentials and their faults.

#[path = "../clouds/mod.rs"]
mod clouds;
#[path = "../support/mod.rs"]
mod support;

mod addressing;
mod certificates;
mod classes;
mod conditions;
mod credentials;
mod directory;
mod doctor;
mod fleet;
mod helpers;
mod lifecycle;
mod locks;
mod outages;
mod suite;
mod thaw;
mod tokens;
mod transfers;
mod undelete;
