//! The operations. Each reads as its steps, top to bottom.

pub(crate) mod accept;
pub(crate) mod alarm;
pub(crate) mod backup;
pub(crate) mod copy;
pub(crate) mod doctor;
pub(crate) mod drill;
pub(crate) mod dump;
pub(crate) mod follow;
pub(crate) mod forecast;
pub(crate) mod forget;
pub(crate) mod history;
pub(crate) mod install_engine;
pub(crate) mod list;
mod observation;
pub(crate) mod open;
pub(crate) mod pin;
pub(crate) mod prune;
pub(crate) mod query;
pub(crate) mod repair;
pub(crate) mod restore;
pub(crate) mod status;
pub(crate) mod temporary;
pub(crate) mod transfer;
pub(crate) mod undo;
pub(crate) mod verify;
