//! `archiver query`

use std::{borrow::Cow, fmt::Write};

use anyhow::Result;
use serde_json::Value;

use super::{
    inside::{self, InsideArgs},
    output::{self, Output},
    target::TargetArgs,
};
use crate::{
    engine::tasks::Column,
    ops::query::{self, QueryReport},
    text::{count, printable},
};

const EXAMPLES: &str = "\
Examples:
  archiver query --secondary s3://cold/db 'SELECT count(*) FROM orders'
  archiver query --secondary s3://cold/db --to-time '2h ago' --json 'SELECT * FROM orders'";

/// The OIDs of Postgres's types.
const BOOLEAN: u32 = 16;
const INTEGERS: [u32; 4] = [20, 21, 23, 26];
const FLOATS: [u32; 2] = [700, 701];
const JSON: [u32; 2] = [114, 3802];
const NUMERIC: u32 = 1700;

/// JavaScript's `Number.MAX_SAFE_INTEGER`.
const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;
/// A longer value is printed whole, and does not widen its column.
const MAX_COLUMN_WIDTH: usize = 80;

/// Run SQL on a throwaway copy of the database, and print every row
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = inside::latest_by_default)]
pub(super) struct Args {
    /// One or more statements. The rows of the last one that returns any are printed
    #[arg(value_name = "SQL")]
    statements: String,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    inside: InsideArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let (secondary, options) = self.inside.open(inside::or_latest(&self.target), out).await?;
        let report = query::run(&secondary, &options, self.statements).await?;
        out.end_progress();
        output::print(if out.is_json() { as_json(&report)? } else { as_table(&report)? }.as_bytes())
    }
}

fn as_table(QueryReport { state, columns, rows, tag }: &QueryReport) -> Result<String> {
    if columns.is_empty() {
        return Ok(format!("{} (on a throwaway copy of {state})\n", printable(tag)));
    }
    let head: Vec<_> = columns.iter().map(|column| Some(column.name.clone())).collect();
    let lines = || std::iter::once(&head).chain(rows);
    let width = |at: usize| {
        let widths = lines().map(|row| cell(&row[at]).chars().count());
        widths.filter(|width| *width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    let mut text = String::new();
    for row in lines() {
        for (at, (value, &width)) in row.iter().map(cell).zip(&widths).enumerate() {
            let (oid, is_last) = (columns[at].type_oid, at + 1 == columns.len());
            if INTEGERS.contains(&oid) || FLOATS.contains(&oid) || oid == NUMERIC {
                write!(text, "{value:>width$}")?;
            } else {
                write!(text, "{value:<0$}", if is_last { 0 } else { width })?;
            }
            text += if is_last { "\n" } else { "  " };
        }
    }
    Ok(text + &format!("({}, at {state})\n", count(rows.len(), "row")))
}

fn cell(value: &Option<String>) -> Cow<'_, str> {
    printable(value.as_deref().unwrap_or("NULL"))
}

/// It is written by hand, so that a `json` value keeps every digit of its numbers.
fn as_json(QueryReport { state, columns, rows, tag }: &QueryReport) -> Result<String> {
    let names = distinct_names(columns);
    let mut text = format!(
        "{{\n  \"state\": {},\n  \"command\": {},\n  \"columns\": {},\n  \"rows\": [",
        serde_json::to_string(state)?,
        Value::from(tag.as_str()),
        serde_json::to_string(&names)?
    );
    let keys: Vec<_> = names.into_iter().map(|name| Value::from(name).to_string()).collect();
    for (at, row) in rows.iter().enumerate() {
        let fields = keys.iter().zip(columns).zip(row).map(|((key, column), value)| {
            let value =
                value.as_deref().map_or("null".into(), |it| json_value(column.type_oid, it));
            format!("{key}: {value}")
        });
        let separator = if at == 0 { "" } else { "," };
        write!(text, "{separator}\n    {{{}}}", fields.collect::<Vec<_>>().join(", "))?;
    }
    Ok(text + "\n  ]\n}\n")
}

/// A value that JSON and JavaScript cannot hold exactly stays a string.
fn json_value(type_oid: u32, text: &str) -> Cow<'_, str> {
    let is_safe = || text.parse::<i64>().is_ok_and(|it| it.unsigned_abs() <= MAX_SAFE_INTEGER);
    match type_oid {
        BOOLEAN => (text == "t").to_string().into(),
        _ if JSON.contains(&type_oid) => text.into(),
        _ if INTEGERS.contains(&type_oid) && is_safe() => text.into(),
        _ if FLOATS.contains(&type_oid) && text.parse().is_ok_and(f64::is_finite) => text.into(),
        _ => Value::from(text).to_string().into(),
    }
}

/// An object holds a key once, so a second `id` becomes `id_2`.
fn distinct_names(columns: &[Column]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for Column { name, .. } in columns {
        let is_free = |it: &String| !names.contains(it) && columns.iter().all(|c| c.name != *it);
        let numbered = (2..).map(|number| format!("{name}_{number}"));
        let other = numbered.take(2 * columns.len()).find(is_free).filter(|_| names.contains(name));
        names.push(other.unwrap_or_else(|| name.clone()));
    }
    names
}
