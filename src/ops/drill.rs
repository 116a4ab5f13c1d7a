//! Rehearses a recovery: restores to a temporary place, boots Postgres there and queries it.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use serde::Serialize;

use super::restore::{RestoreOptions, RestoreReport, restore};
use crate::{
    archive::encryption::Identities,
    engine::{Check, Engine, EngineOptions, Table, Task},
    error::{damaged, usage},
    files::Scratch,
    pipeline::blocking,
    secondary::Secondary,
};

#[derive(Debug, Clone, Default)]
pub(crate) struct DrillOptions {
    /// What to restore. Its keys are replaced by `identities`.
    pub restore: RestoreOptions,
    pub identities: Identities,
    /// Queries that must neither fail nor return false.
    pub checks: Vec<String>,
    pub engine: EngineOptions,
    pub scratch_dir: Option<PathBuf>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "a table or a check may have failed: call `check`"]
pub(crate) struct DrillReport {
    #[serde(flatten)]
    pub restored: RestoreReport,
    pub postgres_version: String,
    pub pglite_version: String,
    pub restore_seconds: f64,
    pub boot_seconds: f64,
    /// From the first request to the store until Postgres answered.
    pub recovery_seconds: f64,
    pub tables: Vec<Table>,
    pub checks: Vec<Check>,
}

impl DrillReport {
    /// Fails if a table could not be read, or a check did not hold.
    pub fn check(&self) -> Result<()> {
        let tables = self.tables.iter().filter_map(|table| {
            Some(format!("the table {} cannot be read: {}", table.name, table.error.as_ref()?))
        });
        let checks = self.checks.iter().filter_map(|check| {
            Some(format!("the check `{}` failed: {}", check.sql, check.error.as_ref()?))
        });
        let mut failures = tables.chain(checks);
        let Some(first) = failures.next() else { return Ok(()) };
        let more = match failures.count() {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        Err(damaged!("the drill of {} failed: {first}{more}", self.restored.backup))
    }
}

/// It writes nothing to the store.
pub(crate) async fn run(secondary: &Secondary, options: &DrillOptions) -> Result<DrillReport> {
    if options.checks.iter().any(|sql| sql.trim().is_empty()) {
        return Err(usage!("--sql is empty, and an empty check could never fail"));
    }
    let engine = Engine::find(&options.engine).await?;
    let pglite_version = engine.version().to_owned();
    let base = options.scratch_dir.clone();
    let scratch = blocking::run(move |_| Scratch::new(base.as_deref())).await?;
    let datadir = scratch.path().join("data");

    let started = Instant::now();
    let wanted =
        RestoreOptions { identities: options.identities.clone(), ..options.restore.clone() };
    let restored = restore(secondary, &datadir, &wanted).await.map_err(|error| error.0)?;
    let restore_time = started.elapsed();

    let task = Task::Drill { checks: options.checks.clone() };
    let session = blocking::run(move |worker| {
        let _removed_afterwards = scratch;
        engine.run(&worker, &datadir, &task)
    });
    let session =
        session.await.with_context(|| format!("the drill of {} failed", restored.backup))?;
    for name in &session.missing_extensions {
        tracing::warn!(
            "the database uses the extension {name}, which this PGlite lacks; install its npm \
             package beside PGlite, and name that with --extension"
        );
    }
    let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
    Ok(DrillReport {
        restored,
        postgres_version: session.postgres_version,
        pglite_version,
        restore_seconds: seconds(restore_time),
        boot_seconds: seconds(session.boot_time),
        recovery_seconds: seconds(restore_time + session.boot_time),
        tables: session.tables,
        checks: session.checks,
    })
}
