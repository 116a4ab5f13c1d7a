//! What the engine can be asked to do.
//!
//! A task is a type here and a module in `js/`, which is listed in [`MODULES`]. The type's fields
//! are the module's input, and what the module passes to `emit` arrives as the type's events.

use std::path::PathBuf;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

macro_rules! modules {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("js/", $name)))),*] };
}

/// Every module by its file name. They may import each other as `./name.mjs`.
pub(super) const MODULES: &[(&str, &str)] = modules![
    "checkpoint.mjs",
    "cluster.mjs",
    "connect-all.mjs",
    "definitions.mjs",
    "drill.mjs",
    "dump.mjs",
    "extensions.mjs",
    "heap.mjs",
    "open.mjs",
    "query.mjs",
    "replies.mjs",
    "schema.mjs",
    "shared-session.mjs",
    "sql.mjs",
    "tables.mjs",
    "undo-links.mjs",
    "undo-rows.mjs",
    "undo-schema.mjs",
    "undo-tables.mjs",
    "undo.mjs",
    "version.mjs",
    "wire.mjs",
];

pub(crate) trait Task: Serialize {
    /// The module whose default export runs the task.
    const MODULE: &'static str;
    /// Whether an extension that cannot be found is an error even if no query needs it.
    const NEEDS_EVERY_EXTENSION: bool = false;
    /// Whether it runs until it is stopped, and so has no time limit.
    const IS_SERVER: bool = false;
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

/// Runs the user's SQL.
#[derive(Serialize)]
pub(crate) struct Query {
    pub sql: String,
    pub database: Option<String>,
}

impl Task for Query {
    const MODULE: &'static str = "query.mjs";
    type Event = QueryEvent;
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum QueryEvent {
    /// Comes first. The tag is Postgres's word for what was done, such as `UPDATE 3`.
    Result { columns: Vec<Column>, tag: String },
    /// Each value as Postgres prints it.
    Rows(Vec<Vec<Option<String>>>),
}

#[derive(Debug, Deserialize)]
pub(crate) struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub type_oid: u32,
}

/// Serves the database on a port of loopback.
#[derive(Serialize)]
pub(crate) struct Open {
    /// 0 takes a free one.
    pub port: u16,
    pub database: Option<String>,
}

impl Task for Open {
    const MODULE: &'static str = "open.mjs";
    const IS_SERVER: bool = true;
    type Event = Listening;
}

#[derive(Deserialize)]
pub(crate) struct Listening {
    /// It holds the password.
    pub url: String,
}

/// Writes these tables as SQL, or with none the whole database.
#[derive(Serialize)]
pub(crate) struct Dump {
    pub tables: Vec<String>,
    pub database: Option<String>,
}

impl Task for Dump {
    const MODULE: &'static str = "dump.mjs";
    type Event = DumpEvent;
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum DumpEvent {
    Sql(String),
    Table(DumpedTable),
    Warning(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DumpedTable {
    pub name: String,
    pub rows: u64,
}

/// The tables and procedures with which every script of [`Undo`] starts.
pub(crate) const UNDO_PROCEDURES: &str = include_str!("undo.sql");

/// Writes the SQL that leads from the datadir `after` back to the one that it runs on.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Undo {
    pub after: PathBuf,
    /// With none, all of them.
    pub tables: Vec<String>,
    pub database: Option<String>,
    pub procedures: &'static str,
    /// Without it, nothing is written if any change is irreversible.
    pub allow_partial: bool,
    /// Leaves the schema, and the rows that were inserted or updated.
    pub only_deleted: bool,
}

impl Task for Undo {
    const MODULE: &'static str = "undo.mjs";
    type Event = UndoEvent;
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum UndoEvent {
    Sql(String),
    Table(ChangedTable),
    /// An object that the change dropped, and the script creates.
    Recreated(String),
    /// An object that the change created, and the script drops.
    Removed(String),
    /// A change that the script cannot take back.
    Irreversible(String),
    /// Where `only_deleted` cannot be sure which rows were deleted.
    Caution(String),
}

/// How many rows the change inserted, updated and deleted.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChangedTable {
    pub name: String,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}
