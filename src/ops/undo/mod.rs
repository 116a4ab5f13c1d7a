//! Writes the SQL that takes back a change, by comparing the states on either side of it.

mod report;
mod states;

use std::io::{BufRead, BufReader, Seek, Write};

use anyhow::{Result, bail};

pub(crate) use self::{report::UndoReport, states::Change};
use super::temporary::{State, TemporaryOptions, find_engine};
use crate::{
    engine::tasks::{UNDO_PROCEDURES, Undo, UndoEvent},
    error::FileContext,
    pipeline::blocking,
    secondary::Secondary,
};

pub(crate) struct UndoOptions {
    /// Its choice of state is replaced by those of `change`.
    pub temporary: TemporaryOptions,
    pub change: Change,
    /// With none, all of them.
    pub tables: Vec<String>,
    /// Writes a script of the rest where some changes cannot be taken back.
    pub allow_partial: bool,
    /// Puts deleted rows back, and takes back nothing else.
    pub only_deleted: bool,
}

impl UndoOptions {
    /// What goes back and what stays, where that is more or less than one transaction.
    fn scope(&self) -> Option<String> {
        if self.only_deleted {
            return Some("Only deleted rows are put back. Inserts and updates stay.".into());
        }
        let tables = if self.tables.is_empty() { "" } else { " to those tables" };
        (!matches!(self.change, Change::Transaction(_))).then(|| {
            format!(
                "ALL changes{tables} in this range are taken back, the good ones too. \
                 --only-deleted keeps the inserts and updates."
            )
        })
    }
}

/// Passes the script to `write` only once all of it is known.
pub(crate) async fn run(
    secondary: &Secondary,
    options: &UndoOptions,
    mut write: impl FnMut(&str) -> Result<()> + Send + 'static,
) -> Result<UndoReport> {
    let TemporaryOptions { engine, restore, .. } = &options.temporary;
    let engine = find_engine(secondary, engine, &restore.identities).await?;
    let [before, after] = states::restore(secondary, &options.temporary, &options.change).await?;
    let task = Undo {
        after: std::path::absolute(after.datadir())?,
        tables: options.tables.clone(),
        database: options.temporary.database.clone(),
        procedures: UNDO_PROCEDURES,
        allow_partial: options.allow_partial,
        only_deleted: options.only_deleted,
    };
    let scope = options.scope();
    let is_range = matches!(options.change, Change::Between { .. });
    blocking::run(move |worker| {
        let mut report = UndoReport::new(State::of(&before.report), State::of(&after.report), scope);
        let dir = before.scratch_dir();
        let mut spool = tempfile::tempfile_in(dir).file("create a file in", dir)?;
        before.run_blocking(&worker, &engine, &task, |event| {
            match event {
                UndoEvent::Sql(sql) => spool.write_all(sql.as_bytes()).file("write in", dir)?,
                UndoEvent::Table(table) => report.tables.push(table),
                UndoEvent::Recreated(object) => report.recreated.push(object),
                UndoEvent::Removed(object) => report.removed.push(object),
                UndoEvent::Irreversible(change) => report.irreversible.push(change),
                UndoEvent::Caution(caution) => report.cautions.push(caution),
            }
            Ok(())
        })?;
        // The later copy is in use until here.
        drop(after);
        if is_range && report.has_one_state() {
            bail!(
                "the range starts and ends at {}, so there is nothing to take back; if the change \
                 came later, take a backup first with `archiver backup-once`, and if it came \
                 earlier, give an earlier --since",
                report.after
            );
        }
        if !task.allow_partial {
            report.check(
                "--allow-partial writes a script for the rest, with the rows of altered tables, and --table chooses tables",
            )?;
        }

        write(&report.heading())?;
        spool.rewind().file("read in", dir)?;
        let (mut spool, mut piece) = (BufReader::new(spool), String::new());
        while spool.read_line(&mut piece).file("read in", dir)? > 0 {
            if piece.len() >= 1 << 16 {
                worker.check()?;
                write(&std::mem::take(&mut piece))?;
            }
        }
        write(&piece)?;
        Ok(report)
    })
    .await
}
