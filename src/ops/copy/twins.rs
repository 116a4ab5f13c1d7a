//! Finds the target's counterpart of a backup of the source.
//!
//! Keys do not tell: an upload in parts needs a key of its own.

use std::collections::HashMap;

use crate::{commit::CommitId, entry::Entry};

pub(super) struct Twins<'a> {
    by_commit: HashMap<CommitId<'a>, Vec<&'a Entry>>,
    by_key: HashMap<&'a str, &'a Entry>,
}

impl<'a> Twins<'a> {
    pub fn among(backups: impl IntoIterator<Item = &'a Entry>) -> Self {
        let mut twins = Self { by_commit: HashMap::new(), by_key: HashMap::new() };
        for backup in backups {
            twins.by_commit.entry(backup.commit_id()).or_default().push(backup);
            twins.by_key.insert(backup.key(), backup);
        }
        twins
    }

    /// The same archive, or else one of the same commit that does all that `backup` does.
    pub fn of(&self, backup: &Entry) -> Option<&'a Entry> {
        let commit = backup.commit_id();
        let copies = self.by_commit.get(&commit).into_iter().flatten();
        let serves = |it: &&Entry| is_same_archive(it, backup) || it.serves_for(backup);
        let best = copies.copied().filter(serves).max_by_key(|it| is_same_archive(it, backup));
        // An entry that was read off its key has a generation that was made up.
        let named = self.by_key.get(backup.key()).copied();
        best.or(named
            .filter(|it| (it.inferred || backup.inferred) && it.size_bytes == backup.size_bytes))
    }
}

pub(super) fn is_same_archive(a: &Entry, b: &Entry) -> bool {
    a.size_bytes == b.size_bytes
        && a.sha256.zip(b.sha256).map_or(a.created_at == b.created_at, |(a, b)| a == b)
}
