//! Holds the transactions in a temporary file, so that memory does not grow with their number.
//!
//! Nothing can be printed before all is read: a table's later name selects its earlier changes too.

use std::{
    io::{BufRead, BufReader, BufWriter, Seek, Write},
    path::{Path, PathBuf},
};

use anyhow::Result;
use tempfile::SpooledTempFile;

use super::Transaction;
use crate::{error::FileContext, postgres::changes::table::TableId};

pub(super) const WRITING: &str = "write a temporary file (see --scratch-dir) in";

/// A file in `dir` that has no name, so that not even a kill leaves it behind. A small one stays in
/// memory.
pub(super) fn file(dir: &Path) -> SpooledTempFile {
    tempfile::spooled_tempfile_in(1 << 20, dir)
}

pub(super) struct Spool {
    lines: BufWriter<SpooledTempFile>,
    dir: PathBuf,
}

impl Spool {
    pub fn new(dir: &Path) -> Self {
        Self { lines: BufWriter::with_capacity(64 << 10, file(dir)), dir: dir.into() }
    }

    pub fn push(&mut self, transaction: &Transaction) -> Result<()> {
        let lineages: Vec<_> = transaction.tables.iter().map(|it| &it.table.lineage).collect();
        let mut line = serde_json::to_vec(&(transaction, lineages))?;
        line.push(b'\n');
        self.lines.write_all(&line).file(WRITING, &self.dir)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.lines.flush().file(WRITING, &self.dir)
    }

    /// All that was pushed before the last flush, in order.
    pub fn read(&mut self) -> Result<impl Iterator<Item = Result<Transaction>>> {
        let file = self.lines.get_mut();
        file.rewind()?;
        Ok(BufReader::with_capacity(64 << 10, file).lines().map(|line| {
            let (mut transaction, lineages): (Transaction, Vec<Vec<TableId>>) =
                serde_json::from_str(&line?)?;
            for (change, lineage) in transaction.tables.iter_mut().zip(lineages) {
                change.table.lineage = lineage;
            }
            Ok(transaction)
        }))
    }
}
