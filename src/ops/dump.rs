//! Writes a state of the database as SQL.

use anyhow::Result;
use serde::Serialize;

use super::temporary::{State, TemporaryOptions};
use crate::{
    engine::tasks::{Dump, DumpEvent, DumpedTable},
    pipeline::blocking,
    secondary::Secondary,
};

#[derive(Serialize)]
pub(crate) struct DumpReport {
    pub state: State,
    pub tables: Vec<DumpedTable>,
}

/// Dumps `tables`, or with none the whole database, and passes the SQL to `write` as it comes.
/// The SQL is one transaction, so a part of it loads nothing.
pub(crate) async fn run(
    secondary: &Secondary,
    options: &TemporaryOptions,
    tables: Vec<String>,
    mut write: impl FnMut(&str) -> Result<()> + Send + 'static,
) -> Result<DumpReport> {
    let (engine, copy) = options.prepare(secondary).await?;
    let task = Dump { tables, database: options.database.clone() };
    blocking::run(move |worker| {
        let mut report = DumpReport { state: State::of(&copy.report), tables: Vec::new() };
        let mut heading = format!("-- A dump by cold-archiver of {}.\n\n", report.state);
        copy.run_blocking(&worker, &engine, &task, |event| {
            match event {
                DumpEvent::Sql(sql) => write(&(std::mem::take(&mut heading) + &sql))?,
                DumpEvent::Table(table) => report.tables.push(table),
                DumpEvent::Warning(warning) => tracing::warn!("{warning}"),
            }
            Ok(())
        })?;
        Ok(report)
    })
    .await
}
