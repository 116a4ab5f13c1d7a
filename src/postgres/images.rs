//! The pages that replay writes whole, whatever the file had there.
//!
//! With `full_page_writes`, a page's first change after a checkpoint logs all of it, so that a
//! write which was cut short does no harm.

use std::collections::HashMap;

use super::{
    body::{Body, FileId, manager},
    control::Cluster,
    lsn::Lsn,
    records::RecordReader,
};

pub(crate) struct PageImages {
    reader: RecordReader,
    /// For each page that the log changes, whether its first record has all of it.
    pages: HashMap<(FileId, u32), bool>,
    /// Whether the log shows `full_page_writes` to be off. An app that starts with it off leaves no
    /// other trace until its first checkpoint.
    pub lacks_any: bool,
}

impl PageImages {
    pub fn new(cluster: Cluster) -> Self {
        let reader = RecordReader::new(cluster.wal, cluster.redo).keeping_bodies(|_| true);
        Self { reader, pages: HashMap::new(), lacks_any: false }
    }

    /// Where the next bytes are wanted from. `None` past a break.
    pub fn next(&self) -> Option<Lsn> {
        (!self.reader.is_broken()).then(|| self.reader.position())
    }

    pub fn push(&mut self, address: Lsn, bytes: &[u8]) {
        self.reader.push_with_bodies(address, bytes, |_, record, _| {
            let Some(body) = Body::parse(record) else { return };
            // Other records may name a page that they do not change, or only give a hint bit.
            let needs_image = matches!(body.manager, manager::HEAP | manager::BTREE);
            for block in &body.blocks {
                self.pages.entry((block.file, block.number)).or_insert_with(|| {
                    let is_whole = block.image.is_some() || block.is_initialized;
                    self.lacks_any |= needs_image && !is_whole;
                    is_whole
                });
            }
        });
    }

    /// `block` is of the main fork.
    pub fn has(&self, file: FileId, block: u32) -> bool {
        self.pages.get(&(file, block)) == Some(&true)
    }
}
