//! Marks a database that was first backed up while the earlier one's backups were hidden.
//!
//! Its archiver saw an empty secondary, and so took it for the first. If the thief wiped the primary
//! too, it is the empty database of an app that started again, and must wait to be accepted.

use std::collections::HashSet;

use anyhow::Result;

use super::{
    backups::StoredBackup,
    versions::{Original, parse_version},
};
use crate::{
    entry::Entry,
    secondary::{Secondary, index::Index},
    store::Store,
    text,
};

/// The backups that an undelete brings back.
pub(super) struct Hidden<'a> {
    keys: HashSet<&'a str>,
    last: Option<Entry>,
}

impl<'a> Hidden<'a> {
    pub async fn among(
        store: &dyn Store,
        backups: &[StoredBackup<'a>],
        changes: &[Original<'a>],
    ) -> Result<Self> {
        let keys: HashSet<_> = changes.iter().map(|it| it.key()).collect();
        let hidden = backups.iter().filter(|it| keys.contains(it.archive.key()));
        let newest = hidden.filter_map(|it| it.entry).max_by_key(|it| it.version.written_at);
        let last = match newest {
            Some(entry) => {
                parse_version(store, entry, |bytes| text::parse_json(bytes).ok()).await?
            }
            None => None,
        };
        Ok(Self { keys, last })
    }

    /// Does nothing while the index is broken, when no prune can run either.
    pub async fn mark_newcomers(&self, secondary: &Secondary) -> Result<()> {
        let (Some(last), (index, false)) = (&self.last, secondary.salvage_index().await?) else {
            return Ok(());
        };
        let decide = |mut index: Index| async move {
            for key in self.newcomers(&index, last) {
                index.edit(&key, |entry| entry.mark_as_replacing(last.accepted_generation()));
            }
            Ok((index, ()))
        };
        secondary.update_index(index, decide).await.map(drop)
    }

    fn newcomers(&self, index: &Index, last: &Entry) -> Vec<String> {
        let visible = || index.backups().iter().filter(|it| !self.keys.contains(it.key()));
        // With a backup of that generation in sight, the archiver has judged any change itself.
        if visible().any(|it| it.generation() == last.generation()) {
            return Vec::new();
        }
        // A mark that is there names an earlier newcomer, not the real database.
        let is_new = |it: &&Entry| {
            it.created_at() > last.created_at()
                && (it.restored_from.is_none() || it.unaccepted.is_some())
        };
        visible().filter(is_new).map(|it| it.key.clone()).collect()
    }
}
