//! A copy of the system catalogs' pages, which the WAL keeps up to date as recovery would.
//!
//! Records alone are not enough: a delete names only a slot, and an update only the bytes that
//! differ. Pruning is not replayed: PGlite seldom vacuums, so dead rows are swept out here instead.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Read},
};

use super::rows::{Relation, Row, SystemCatalog};
use crate::postgres::{
    PAGE,
    body::{Body, FileId},
    heap::{self, RowRecord, Tuple},
    lsn::Lsn,
    transaction::{CommitLog, FROZEN},
    version::Layout,
};

/// The fewest new tuples that are worth a sweep.
const SWEEP_INTERVAL: usize = 1000;

pub(crate) struct CatalogPages {
    pub(super) version: &'static Layout,
    pub(super) commits: CommitLog,
    files: BTreeMap<FileId, CatalogFile>,
    /// The base's redo point.
    redo: Lsn,
    /// How many more tuples may be added before the next sweep.
    until_sweep: usize,
}

struct CatalogFile {
    catalog: SystemCatalog,
    /// The file counts only once this transaction has committed.
    creator: u32,
    pages: HashMap<u32, Page>,
}

#[derive(Default)]
struct Page {
    lsn: u64,
    tuples: BTreeMap<u16, Tuple>,
}

/// What one record did to a row of a catalog.
pub(super) struct RowChange {
    pub old: Option<Row>,
    pub new: Option<Row>,
}

impl CatalogPages {
    pub fn new(version: &'static Layout, commits: CommitLog, redo: Lsn) -> Self {
        Self { version, commits, files: BTreeMap::new(), redo, until_sweep: SWEEP_INTERVAL }
    }

    /// Adds a file of a base backup, a page at a time, since most of it may be dead.
    pub fn add_file(
        &mut self,
        file: FileId,
        catalog: SystemCatalog,
        mut reader: impl Read,
    ) -> io::Result<()> {
        let (mut pages, mut bytes) = (HashMap::new(), [0; PAGE]);
        for number in 0..u32::MAX {
            match reader.read_exact(&mut bytes) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                read => read?,
            }
            let tuples = heap::tuples(&bytes).collect();
            let mut page = Page { lsn: heap::page_lsn(&bytes), tuples };
            page.sweep(&self.commits, self.redo);
            if page.is_needed(self.redo) {
                pages.insert(number, page);
            }
        }
        self.files.insert(file, CatalogFile { catalog, creator: FROZEN, pages });
        Ok(())
    }

    /// Forgets dead tuples once as many have been added as were left, so that the cost stays linear.
    pub(super) fn sweep_if_due(&mut self, now: Lsn) {
        if self.until_sweep > 0 {
            return;
        }
        for file in self.files.values_mut() {
            file.pages.values_mut().for_each(|page| page.sweep(&self.commits, now));
            file.pages.retain(|_, page| page.is_needed(now));
        }
        self.until_sweep = self.size().max(SWEEP_INTERVAL);
    }

    /// How many pages and tuples are held.
    pub(super) fn size(&self) -> usize {
        let pages = self.files.values().flat_map(|file| file.pages.values());
        pages.map(|page| 1 + page.tuples.len()).sum()
    }

    /// The files of the catalogs that `pg_class` names.
    pub fn unmapped_files(&self) -> Vec<(FileId, SystemCatalog)> {
        let of_database = |database| {
            self.live_rows(database).filter_map(move |row| match row {
                Row::Relation(Relation { oid, file: number @ 1.., .. }) => {
                    Some((FileId { database, number }, SystemCatalog::with_oid(oid)?))
                }
                _ => None,
            })
        };
        self.databases().into_iter().flat_map(of_database).collect()
    }

    pub(super) fn databases(&self) -> Vec<u32> {
        let mut databases: Vec<_> = self.files.keys().map(|file| file.database).collect();
        databases.dedup();
        databases
    }

    /// The rows that a new transaction would see, but for those of columns.
    pub(super) fn live_rows(&self, database: u32) -> impl Iterator<Item = Row> {
        let committed = |xid| self.commits.has_committed(xid);
        let files = self.files.iter().filter(move |(id, file)| {
            id.database == database
                && file.catalog != SystemCatalog::Attribute
                && committed(file.creator)
        });
        files.flat_map(move |(_, file)| {
            let tuples = file.pages.values().flat_map(|page| page.tuples.values());
            let live = tuples.filter(move |it| committed(it.xmin) && !committed(it.xmax));
            live.filter_map(|tuple| Row::parse(file.catalog, &tuple.data, self.version))
        })
    }

    pub(super) fn remove_file(&mut self, file: FileId) {
        self.files.remove(&file);
    }

    /// Takes the record's images of catalog pages.
    pub(super) fn apply_images(&mut self, body: &Body, end: Lsn) -> Result<(), &'static str> {
        for block in &body.blocks {
            if let Some(image) = &block.image
                && let Some(file) = self.file(block.file)
            {
                let tuples: BTreeMap<_, _> = heap::tuples(&image.page()?).collect();
                let added = tuples.len();
                file.pages.insert(block.number, Page { lsn: end.0, tuples });
                self.until_sweep = self.until_sweep.saturating_sub(added);
            }
        }
        Ok(())
    }

    /// Replays a record whose images have been taken. `None` if its table is none of the catalogs.
    pub(super) fn apply(
        &mut self,
        record: &RowRecord,
        xid: u32,
        end: Lsn,
    ) -> Option<Vec<RowChange>> {
        let (version, id) = (self.version, record.block.file);
        let file = self.file(id)?;
        file.replay(record, xid, end);
        let row = |place| Row::parse(file.catalog, &file.tuple(place)?.data, version);
        let mut old = record.old.and_then(row);
        let new = record.new_slots().into_iter().map(|slot| row((record.block.number, slot)));
        let mut changes: Vec<_> = new.map(|new| RowChange { old: old.take(), new }).collect();
        changes.extend(old.map(|old| RowChange { old: Some(old), new: None }));
        for change in changes.iter().filter(|change| change.old.is_none()) {
            if let Some(Row::Relation(relation)) = &change.new {
                self.follow_copy(id.database, relation, xid);
            }
        }
        self.until_sweep = self.until_sweep.saturating_sub(changes.len());
        Some(changes)
    }

    /// `VACUUM FULL` of a catalog announces its new file before it fills it.
    fn follow_copy(&mut self, database: u32, copy: &Relation, creator: u32) {
        if let Some(catalog) = copy.copy_of.and_then(SystemCatalog::with_oid) {
            let number = if copy.file == 0 { copy.oid } else { copy.file };
            let empty = CatalogFile { catalog, creator, pages: HashMap::new() };
            self.files.entry(FileId { database, number }).or_insert(empty);
        }
    }

    /// `CREATE DATABASE` writes catalogs that the base backup lacks.
    fn file(&mut self, id: FileId) -> Option<&mut CatalogFile> {
        let Some(catalog) = SystemCatalog::with_oid(id.number) else {
            return self.files.get_mut(&id);
        };
        let empty = || CatalogFile { catalog, creator: FROZEN, pages: HashMap::new() };
        Some(self.files.entry(id).or_insert_with(empty))
    }
}

impl Page {
    /// A page that is ahead of `now` stays whole, since the records up to it still name its tuples.
    fn sweep(&mut self, commits: &CommitLog, now: Lsn) {
        let is_dead =
            |it: &Tuple| commits.was_rolled_back(it.xmin) || commits.has_committed(it.xmax);
        if self.lsn <= now.0 {
            self.tuples.retain(|_, tuple| !is_dead(tuple));
        }
    }

    fn is_needed(&self, now: Lsn) -> bool {
        self.lsn > now.0 || !self.tuples.is_empty()
    }
}

impl CatalogFile {
    fn tuple(&self, (page, slot): (u32, u16)) -> Option<&Tuple> {
        self.pages.get(&page)?.tuples.get(&slot)
    }

    /// A page that already has the record, from the base or from an image, is left as it is.
    fn replay(&mut self, record: &RowRecord, xid: u32, end: Lsn) {
        let is_due = |page: &u32| self.pages.get(page).is_none_or(|page| page.lsn < end.0);
        let (old, new) =
            (record.old.filter(|it| is_due(&it.0)), Some(record.block.number).filter(is_due));
        let shared = record.old.and_then(|place| self.tuple(place)).map_or(&[][..], |it| &it.data);
        let rows = new.and_then(|_| record.new_rows(shared)).unwrap_or_default();
        if let Some((number, slot)) = old {
            let page = self.pages.entry(number).or_default();
            page.lsn = end.0;
            page.tuples.entry(slot).and_modify(|tuple| tuple.xmax = xid);
        }
        if let Some(number) = new {
            let page = self.pages.entry(number).or_default();
            page.lsn = end.0;
            if record.starts_page {
                page.tuples.clear();
            }
            let tuples = rows.into_iter().map(|data| Tuple { xmin: xid, xmax: 0, data });
            page.tuples.extend(record.new_slots().into_iter().zip(tuples));
        }
    }
}
