//! What the engine can be asked to do.
//!
//! A task is a type here and a module in `js/`, which is listed in [`MODULES`]. The type's fields
//! are the module's input, and what the module passes to `emit` arrives as the type's events.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::lines::Package;

macro_rules! modules {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("js/", $name)))),*] };
}

/// Every module by its file name. They may import each other as `./name.mjs`.
pub(super) const MODULES: &[(&str, &str)] = modules![
    "checkpoint.mjs",
    "cluster.mjs",
    "connect-all.mjs",
    "drill.mjs",
    "extensions.mjs",
    "replies.mjs",
    "version.mjs",
];

pub(crate) trait Task: Serialize {
    /// The module whose default export runs the task.
    const MODULE: &'static str;
    /// The packages that it loads with `cluster.require`.
    const TOOLS: &'static [Package] = &[];
    /// Whether an extension that cannot be found is an error even if no query needs it.
    const NEEDS_EVERY_EXTENSION: bool = false;
    type Event: DeserializeOwned;
}

/// Folds the WAL into the tables, and shuts down cleanly.
#[derive(Serialize)]
pub(crate) struct Checkpoint;

impl Task for Checkpoint {
    const MODULE: &'static str = "checkpoint.mjs";
    type Event = ();
}

/// Opens every database, and so demands an engine that can run any other task on them.
#[derive(Serialize)]
pub(crate) struct ConnectAll;

impl Task for ConnectAll {
    const MODULE: &'static str = "connect-all.mjs";
    const TOOLS: &'static [Package] = &[Package::Tools, Package::Socket];
    const NEEDS_EVERY_EXTENSION: bool = true;
    type Event = ();
}

/// Only boots, which tells the version of Postgres.
#[derive(Serialize)]
pub(super) struct Version;

impl Task for Version {
    const MODULE: &'static str = "version.mjs";
    type Event = ();
}

/// Reads every table of every database, then runs the checks.
#[derive(Serialize)]
pub(crate) struct Drill {
    pub checks: Vec<String>,
    /// Where the checks run. The default is the database that has the app's tables.
    pub database: Option<String>,
}

impl Task for Drill {
    const MODULE: &'static str = "drill.mjs";
    type Event = DrillEvent;
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum DrillEvent {
    /// A table of the user's, or a catalog that could not be read.
    Table(Table),
    Check(Check),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Table {
    pub database: String,
    pub name: String,
    pub rows: u64,
    /// Postgres writes no WAL for such a table, and empties it when it recovers.
    pub unlogged: bool,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Check {
    pub sql: String,
    /// The start of the first row.
    pub result: Option<String>,
    pub error: Option<String>,
}
