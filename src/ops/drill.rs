//! Rehearses a recovery: restores to a temporary place, boots Postgres there and queries it.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use serde::Serialize;

use super::{
    restore::{RestoreOptions, RestoreReport},
    temporary::{TemporaryCopy, find_engine},
};
use crate::{
    archive::encryption::Identities,
    engine::{
        EngineOptions,
        tasks::{Check, Drill, DrillEvent, Table},
    },
    error::{damaged, usage},
    secondary::Secondary,
};

#[derive(Debug, Clone, Default)]
pub(crate) struct DrillOptions {
    /// What to restore. Its keys are replaced by `identities`.
    pub restore: RestoreOptions,
    pub identities: Identities,
    /// Queries that must neither fail nor return false.
    pub checks: Vec<String>,
    /// Where the checks run. The default is the database that has the app's tables.
    pub database: Option<String>,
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
            let Table { database, name, error, .. } = table;
            Some(format!("the table {name} cannot be read in {database}: {}", error.as_ref()?))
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
    let engine = find_engine(secondary, &options.engine, &options.identities).await?;
    let wanted =
        RestoreOptions { identities: options.identities.clone(), ..options.restore.clone() };
    let copy = TemporaryCopy::restore(secondary, &wanted, options.scratch_dir.clone()).await?;
    let (restored, restore_time) = (copy.report.clone(), copy.restore_time);

    let task = Drill { checks: options.checks.clone(), database: options.database.clone() };
    let outcome = copy.run(engine, task).await;
    let (session, events) =
        outcome.with_context(|| format!("the drill of {} failed", restored.backup))?;
    let (mut tables, mut checks) = (Vec::new(), Vec::new());
    for event in events {
        match event {
            DrillEvent::Table(table) => tables.push(table),
            DrillEvent::Check(check) => checks.push(check),
        }
    }
    for Table { name, .. } in tables.iter().filter(|table| table.unlogged && table.rows == 0) {
        tracing::warn!(
            "{name} is an unlogged table, so it restores empty, as it does when zeropg restarts; \
             `ALTER TABLE {name} SET LOGGED` in the app makes its rows durable"
        );
    }
    let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
    Ok(DrillReport {
        restored,
        postgres_version: session.postgres_version,
        pglite_version: session.pglite.version,
        restore_seconds: seconds(restore_time),
        boot_seconds: seconds(session.boot_time),
        recovery_seconds: seconds(restore_time + session.boot_time),
        tables,
        checks,
    })
}
