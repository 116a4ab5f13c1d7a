//! Pairs the versions of each archive with those of its entry.
//!
//! The archiver writes only to a free key, so an overwrite is never its own. After a wipe it may
//! store a commit under the same key again, for other recipients, and later WAL starts from that.

use std::collections::HashMap;

use anyhow::Result;

use super::versions::{Original, parse_version};
use crate::{
    entry::Entry,
    secondary::keys,
    store::{ObjectHistory, Store},
    text,
    time::Time,
};

/// An archive and the entry that was written with it.
#[derive(Clone, Copy)]
pub(super) struct StoredBackup<'a> {
    pub archive: Original<'a>,
    pub entry: Option<Original<'a>>,
}

/// The backups that one key has held.
pub(super) struct BackupHistory<'a> {
    first: StoredBackup<'a>,
    /// Oldest first.
    later: Vec<StoredBackup<'a>>,
}

impl<'a> StoredBackup<'a> {
    pub fn objects(self) -> impl Iterator<Item = Original<'a>> {
        std::iter::once(self.archive).chain(self.entry)
    }

    /// Whether a thief may have written the archive: it is not the key's first, or came after its entry.
    pub fn is_in_doubt(&self) -> bool {
        let Original { history, version } = self.archive;
        history.versions.last().is_some_and(|oldest| !std::ptr::eq(oldest, version))
            || self.entry.is_some_and(|entry| entry.version.written_at < version.written_at)
    }
}

impl<'a> BackupHistory<'a> {
    pub fn key(&self) -> &'a str {
        self.first.archive.key()
    }

    pub fn newest(&self) -> StoredBackup<'a> {
        *self.later.last().unwrap_or(&self.first)
    }

    /// The backup that the key had been given by `time`, or else its first.
    pub fn as_of(&self, time: Time) -> StoredBackup<'a> {
        let is_early = |it: &&StoredBackup| it.objects().all(|it| it.version.written_at <= time);
        *self.later.iter().rfind(is_early).unwrap_or(&self.first)
    }
}

pub(super) async fn pair<'a>(
    store: &dyn Store,
    histories: &'a [ObjectHistory],
) -> Result<Vec<BackupHistory<'a>>> {
    let by_key: HashMap<_, _> = histories.iter().map(|it| (it.key.as_str(), it)).collect();
    let mut found = Vec::new();
    for history in histories.iter().filter(|it| keys::is_archive(&it.key)) {
        let archives: Vec<_> = Original::creations(history).collect();
        let sidecar = by_key.get(keys::sidecar(&history.key).as_str()).copied();
        let entries: Vec<_> = sidecar.into_iter().flat_map(Original::creations).collect();
        let Some(&archive) = archives.first() else { continue };
        let mut sound = match archives.len().max(entries.len()) {
            1 => Vec::new(),
            _ => sound_pairs(store, &archives, &entries).await?,
        }
        .into_iter();
        let oldest = StoredBackup { archive, entry: entries.first().copied() };
        found.push(BackupHistory { first: sound.next().unwrap_or(oldest), later: sound.collect() });
    }
    Ok(found)
}

/// Each entry that can be read, with the archive that it describes. All lists are oldest first.
async fn sound_pairs<'a>(
    store: &dyn Store,
    archives: &[Original<'a>],
    entries: &[Original<'a>],
) -> Result<Vec<StoredBackup<'a>>> {
    let mut pairs = Vec::<(Entry, StoredBackup)>::new();
    for &version in entries {
        let parse = |bytes: &[u8]| text::parse_json::<Entry>(bytes).ok();
        let Some(entry) = parse_version(store, version, parse).await? else { continue };
        // An entry that comes a second time was put back, by an undelete or by a thief.
        if keys::sidecar(&entry.key) != version.key() || pairs.iter().any(|it| it.0 == entry) {
            continue;
        }
        let same_bytes =
            pairs.iter().find(|it| it.0.sha256.is_some() && it.0.sha256 == entry.sha256);
        let fitting = || archives.iter().copied().filter(|it| it.version.size == entry.size_bytes);
        let archive = same_bytes
            .map(|it| it.1.archive)
            .filter(|it| it.version.size == entry.size_bytes)
            .or_else(|| fitting().rfind(|it| it.version.written_at <= version.version.written_at))
            .or_else(|| fitting().next());
        pairs
            .extend(archive.map(|archive| (entry, StoredBackup { archive, entry: Some(version) })));
    }
    Ok(pairs.into_iter().map(|it| it.1).collect())
}
