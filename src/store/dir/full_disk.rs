//! Replaces the index on a disk that has no room for a second copy of it.
//!
//! A prune must store its tombstones before it deletes, so without this a full disk would stay full.

use std::{fs::File, io, os::unix::fs::FileExt};

use crate::error::find;

pub(super) fn is_full(error: &anyhow::Error) -> bool {
    let kind = find::<io::Error>(error).map(io::Error::kind);
    matches!(kind, Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded))
}

/// Writes the JSON `new` over `old`, in the blocks that the locked `file` already has.
///
/// Blanks pad the shorter of the two, so the file is one or the other before and after each call.
/// A power cut inside the one write can tear it, which `repair-index` mends.
pub(super) fn overwrite_json(file: &File, old: &[u8], new: &[u8]) -> io::Result<()> {
    let mut padded = new.to_vec();
    padded.resize(old.len().max(new.len()), b' ');
    let written = file
        .write_all_at(&vec![b' '; padded.len() - old.len()], old.len() as u64)
        .and_then(|()| file.write_all_at(&padded, 0))
        .and_then(|()| file.sync_all());
    if written.is_err() {
        let _ = file.write_all_at(old, 0).and_then(|()| file.set_len(old.len() as u64));
        return written;
    }
    file.set_len(new.len() as u64).and_then(|()| file.sync_all())
}
