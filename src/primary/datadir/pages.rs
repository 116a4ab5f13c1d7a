//! Tells a page that was caught half written from one that is bad.
//!
//! A read can overlap the app's write, and a kill can cut a write short. Such a page is read again.
//! If it still fails, and recovery never reads it, it is stored as zeros. Any other page is stored
//! as it is, and marks the backup as damaged.

use std::{fs::File, thread, time::Duration};

use anyhow::Result;

use super::{root::Root, wal_copy::SharedWal};
use crate::{
    error::FileContext,
    files,
    postgres::{
        PAGE,
        lsn::Lsn,
        page::{self, FIRST_USER_FILE, Fork, RelationFile},
    },
};

/// An index build writes its pages before their WAL, so only waiting can clear them. A backup waits
/// this often in all, however many pages are bad.
const MAX_WAITS: u32 = 50;
const WAIT: Duration = Duration::from_millis(20);
/// How far such a page can be ahead of the WAL on disk: four times the most WAL that Postgres
/// buffers by default.
const MAX_UNFLUSHED_BYTES: u64 = 64 << 20;

pub(super) struct PageReader<'a, 'w> {
    root: &'a Root,
    wal: &'a SharedWal<'w>,
    has_checksums: bool,
    waits: u32,
    /// The page that needs the most WAL, and how far that must reach.
    newest: Option<(Lsn, String, u32)>,
}

/// An open file of a table or index.
pub(super) struct Relation<'a> {
    pub path: &'a str,
    pub id: RelationFile,
    pub file: &'a File,
}

impl<'a, 'w> PageReader<'a, 'w> {
    pub fn new(root: &'a Root, wal: &'a SharedWal<'w>) -> Self {
        let has_checksums = root.control.control.cluster().is_some_and(|it| it.has_checksums);
        Self { root, wal, has_checksums, waits: 0, newest: None }
    }

    /// How much of the file to take. It may end inside the page that the app is adding.
    pub fn settle_size(&mut self, relation: &Relation, size: u64) -> Result<u64> {
        let whole = size - size % PAGE as u64;
        if whole == size || self.root.control.is_shut_down() {
            return Ok(size);
        }
        let mut page = [0; PAGE];
        self.read_again(relation, whole, &mut page)?;
        Ok(if self.settle(relation, whole, &mut page)? { whole + PAGE as u64 } else { size })
    }

    /// Checks the pages in `bytes`, which were read at `offset`, and replaces the torn ones.
    pub fn check(&mut self, relation: &Relation, offset: u64, bytes: &mut [u8]) -> Result<()> {
        for (page, offset) in bytes.as_chunks_mut().0.iter_mut().zip((offset..).step_by(PAGE)) {
            if self.root.control.is_shut_down() || self.settle(relation, offset, page)? {
                self.note_age(relation, offset, page);
            }
        }
        Ok(())
    }

    /// Why the tables cannot go with a WAL that ends at `end`.
    pub fn check_wal_reaches(&self, end: Lsn) -> Option<String> {
        let (_, path, block) = self.newest.as_ref().filter(|(needed, ..)| *needed > end)?;
        Some(format!("the WAL ends at {end}, and {path} block {block} has later changes"))
    }

    /// Whether `page` is sound now.
    fn settle(&mut self, relation: &Relation, offset: u64, page: &mut [u8; PAGE]) -> Result<bool> {
        let block = relation.id.block_at(offset);
        let is_valid = |has_checksums, page: &[u8; PAGE]| match has_checksums {
            true => page::has_valid_checksum(page, block),
            false => page::has_valid_header(page),
        };
        if is_valid(self.has_checksums, page) {
            return Ok(true);
        }
        loop {
            self.read_again(relation, offset, page)?;
            if is_valid(self.has_checksums, page) {
                return Ok(true);
            }
            if self.is_replaced_by_recovery(relation, block)? {
                let path = relation.path;
                tracing::info!("{path} block {block} is half written; recovery writes it anew");
                page.fill(0);
                return Ok(true);
            }
            if self.waits == MAX_WAITS {
                return Ok(false);
            }
            self.waits += 1;
            thread::sleep(WAIT);
        }
    }

    fn is_replaced_by_recovery(&self, relation: &Relation, block: u32) -> Result<bool> {
        let RelationFile { file, fork, .. } = relation.id;
        let initial =
            self.root.path.join(relation.path).with_file_name(format!("{}_init", file.number));
        match fork {
            // Postgres takes a bad page of these maps for an empty one.
            Fork::FreeSpace | Fork::Visibility => Ok(true),
            Fork::Initial => Ok(false),
            // Recovery empties an unlogged table.
            Fork::Main if initial.exists() => Ok(true),
            Fork::Main => self.wal.with(|wal| {
                wal.catch_up()?;
                Ok(wal.images()?.has(file, block))
            }),
        }
    }

    fn read_again(&self, relation: &Relation, offset: u64, page: &mut [u8]) -> Result<()> {
        let read = files::read_at(relation.file, page, offset);
        page[read.file("read", &self.root.path.join(relation.path))?..].fill(0);
        Ok(())
    }

    fn note_age(&mut self, relation: &Relation, offset: u64, page: &[u8; PAGE]) {
        // A new index, or a table that `VACUUM FULL` writes, may be ahead. So may the file that
        // either leaves for good when it is killed. Neither has old rows.
        let follows_wal = relation.id.file.number < FIRST_USER_FILE
            || page::is_heap(page) && page::has_old_rows(page);
        let allowance = if follows_wal { 0 } else { MAX_UNFLUSHED_BYTES };
        let needed = Lsn(page::lsn(page).0.saturating_sub(allowance));
        if relation.id.fork == Fork::Main && self.newest.as_ref().is_none_or(|it| it.0 < needed) {
            self.newest = Some((needed, relation.path.into(), relation.id.block_at(offset)));
        }
    }
}
