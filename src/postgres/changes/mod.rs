//! Tells from the WAL what each transaction did to which table, without running Postgres.
//!
//! A heap record names only a file. [`CatalogPages`] starts from a base backup's system catalogs
//! and replays the WAL's changes to them, and so knows each file's table at each point. A
//! transaction's steps wait under the XID that wrote them until its commit record says which of its
//! savepoints count. Memory grows with the schema and the largest transaction, not with the WAL.

mod names;
mod pages;
mod rows;
mod summary;
pub(crate) mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use self::{
    names::Names,
    summary::{Counts, Step, Summary},
    table::{Table, TableChange, View},
};
pub(crate) use self::{pages::CatalogPages, rows::SystemCatalog};
use super::{
    body::{Body, Fields, FileId, manager},
    heap::{Kind, RowRecord},
    lsn::Lsn,
    transaction::{self, Completion, Outcome},
};

/// A committed transaction that wrote rows, if only those of a system catalog.
#[derive(Debug)]
pub(crate) struct Changes {
    pub xid: u32,
    pub tables: Vec<TableChange>,
    /// It began before the WAL that was read, and may have done more.
    pub is_partial: bool,
}

pub(crate) struct ChangeReader {
    pages: CatalogPages,
    /// Only transactions that end after this are reported. The base's files may be that far ahead.
    from: Lsn,
    /// By database. Each is read from the pages when it is first needed, and then kept current.
    names: HashMap<u32, Names>,
    open: HashMap<u32, OpenTransaction>,
    /// Where the last change to a catalog ends.
    catalog_changed_at: Lsn,
    /// The transactions that were open at the base's checkpoint, once its record has gone by.
    begun_earlier: Option<Vec<u32>>,
}

/// The steps of a transaction or of a savepoint.
#[derive(Default)]
struct OpenTransaction {
    /// Each with where it began, and its database.
    steps: Vec<(Lsn, u32, Step)>,
    /// Each file's latest step of rows.
    latest: HashMap<FileId, usize>,
}

impl ChangeReader {
    /// The records must start at the redo point of the base that `pages` is from.
    pub fn new(pages: CatalogPages, from: Lsn) -> Self {
        let (names, open) = Default::default();
        Self { pages, from, names, open, catalog_changed_at: Lsn(0), begun_earlier: None }
    }

    /// Whether it needs the records of this resource manager.
    pub fn reads(id: u8) -> bool {
        use manager::*;
        matches!(id, XLOG | TRANSACTION | STORAGE | STANDBY | HEAP2 | HEAP)
    }

    /// Takes the next record, which ends at `end`. If that commits changes, returns them.
    pub fn read(&mut self, record: &[u8], end: Lsn) -> Result<Option<Changes>, &'static str> {
        let body = Body::parse(record).ok_or("its parts do not add up")?;
        self.pages.apply_images(&body, end)?;
        if let Some(rows) = RowRecord::parse(&body) {
            self.add_rows(&rows, body.xid, end);
        } else if let Some(completion) = Completion::parse(&body, self.pages.version) {
            return Ok(self.complete(&completion, end));
        } else if let Some(FileId { database, number }) = emptied_file(&body) {
            if let Some(open) = self.open.get_mut(&body.xid) {
                open.steps.push((end, database, Step::Emptied { file: number }));
            }
        } else if self.begun_earlier.is_none() {
            self.begun_earlier = transaction::running(&body);
        }
        Ok(None)
    }

    /// Every table and view of the user's that there is after the records so far.
    pub fn relations(&self) -> (Vec<Table>, Vec<View>) {
        let (mut tables, mut views) = (Vec::new(), Vec::new());
        for database in self.pages.databases() {
            let names = Names::new(database, self.pages.live_rows(database));
            tables.extend(names.user_tables());
            views.extend(names.user_views());
        }
        (tables, views)
    }

    fn add_rows(&mut self, record: &RowRecord, xid: u32, end: Lsn) {
        let (file, open) = (record.block.file, self.open.entry(xid).or_default());
        if let Some(changes) = self.pages.apply(record, xid, end) {
            let step = |change| (end, file.database, Step::Catalog(Box::new(change)));
            open.steps.extend(changes.into_iter().map(step));
            self.catalog_changed_at = end;
            return;
        }
        let latest =
            open.latest.get(&file).filter(|at| open.steps[**at].0 > self.catalog_changed_at);
        let at = latest.copied().unwrap_or_else(|| {
            let step = Step::Rows { file: file.number, counts: Counts::default() };
            open.latest.insert(file, open.steps.len());
            open.steps.push((end, file.database, step));
            open.steps.len() - 1
        });
        let (.., Step::Rows { counts, .. }) = &mut open.steps[at] else { return };
        match record.kind {
            Kind::Insert => counts.inserted += 1,
            Kind::InsertMany(count) => counts.inserted += u64::from(count),
            Kind::Update => counts.updated += 1,
            Kind::Delete => counts.deleted += 1,
            Kind::CancelInsert => counts.inserted = counts.inserted.saturating_sub(1),
        }
    }

    fn complete(&mut self, completion: &Completion, end: Lsn) -> Option<Changes> {
        let parts = completion.xids().filter_map(|xid| self.open.remove(&xid));
        let steps: Vec<_> = parts.flat_map(|open| open.steps).collect();
        let (xid, is_commit) = (completion.xid, completion.outcome == Outcome::Committed);
        let is_partial = self.begun_earlier.as_ref().is_some_and(|xids| xids.contains(&xid));
        let is_reported = is_commit && end > self.from && (is_partial || !steps.is_empty());

        let changes =
            is_reported.then(|| Changes { xid, tables: self.summarize(steps), is_partial });
        completion.xids().for_each(|xid| self.pages.commits.complete(xid, completion.outcome));
        self.pages.sweep_if_due(end);
        completion.deleted_files.iter().for_each(|file| self.pages.remove_file(*file));
        if is_partial {
            // Only the pages have its earlier changes to the catalogs.
            self.names.clear();
        }
        changes
    }

    /// Must run before the transaction counts as committed, to start from the names before it.
    fn summarize(&mut self, mut steps: Vec<(Lsn, u32, Step)>) -> Vec<TableChange> {
        // A transaction writes to one database, and perhaps to catalogs that all of them share.
        steps.retain(|(_, database, _)| *database != 0);
        steps.sort_by_key(|(began, ..)| *began);
        let Some(&(_, database, _)) = steps.first() else { return Vec::new() };
        let names = self.names.entry(database);
        let names = names.or_insert_with(|| Names::new(database, self.pages.live_rows(database)));
        let mut summary = Summary::new(names);
        steps.into_iter().filter(|it| it.1 == database).for_each(|(.., step)| summary.add(step));
        summary.finish().collect()
    }
}

/// The file that an `xl_smgr_truncate` cuts to no pages.
fn emptied_file(body: &Body) -> Option<FileId> {
    let mut fields = Fields(body.main);
    let is_truncation = (body.manager, body.info & 0xF0) == (manager::STORAGE, 0x20);
    if is_truncation && fields.u32()? == 0 { fields.file() } else { None }
}
