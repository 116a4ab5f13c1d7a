//! Runs SQL on a temporary copy of the database.

use anyhow::Result;

use super::temporary::{State, TemporaryOptions};
use crate::{
    engine::tasks::{Column, Query, QueryEvent},
    error::usage,
    secondary::Secondary,
};

/// The result of the last statement that returns rows, or else of the last one.
pub(crate) struct QueryReport {
    pub state: State,
    pub columns: Vec<Column>,
    /// Each value as Postgres prints it.
    pub rows: Vec<Vec<Option<String>>>,
    /// Postgres's word for what was done, such as `UPDATE 3`.
    pub tag: String,
}

/// It writes nothing to the store, whatever the SQL does.
pub(crate) async fn run(
    secondary: &Secondary,
    options: &TemporaryOptions,
    sql: String,
) -> Result<QueryReport> {
    if sql.trim().is_empty() {
        return Err(usage!("the SQL is empty"));
    }
    let (engine, copy) = options.prepare(secondary).await?;
    let state = State::of(&copy.report);
    let (_, events) = copy.run(engine, Query { sql, database: options.database.clone() }).await?;
    let mut report =
        QueryReport { state, columns: Vec::new(), rows: Vec::new(), tag: String::new() };
    for event in events {
        match event {
            QueryEvent::Result { columns, tag } => (report.columns, report.tag) = (columns, tag),
            QueryEvent::Rows(rows) => report.rows.extend(rows),
        }
    }
    Ok(report)
}
