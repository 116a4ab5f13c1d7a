//! Tells the archiver's own versions and deletes from a thief's.

use anyhow::Result;

use super::archive_key;
use crate::{
    error::{self, ErrorKind},
    pipeline::blocking,
    secondary::{
        index::{self, Index},
        keys,
        wal::chain::Span,
    },
    store::{ObjectHistory, Store, StoreErrorKind, StoredVersion},
    time::Time,
};

/// The version of an object that the archiver wrote.
#[derive(Clone, Copy)]
pub(super) struct Original<'a> {
    pub history: &'a ObjectHistory,
    pub version: &'a StoredVersion,
}

impl<'a> Original<'a> {
    /// The versions that were written while the key was free, oldest first. The others overwrote it.
    pub fn creations(history: &'a ObjectHistory) -> impl Iterator<Item = Self> {
        let after_delete = history.versions.windows(2).rev().filter_map(|pair| {
            let (version, before) = (&pair[0], &pair[1]);
            history.deleted_at(before).filter(|at| *at <= version.written_at).map(|_| version)
        });
        let versions = history.versions.last().into_iter().chain(after_delete);
        versions.map(move |version| Self { history, version })
    }

    pub fn key(&self) -> &'a str {
        &self.history.key
    }

    /// `None` unless it is WAL.
    pub fn span(&self) -> Option<Span> {
        Span::parse(self.key(), 0)
    }

    pub fn is_current(&self) -> bool {
        self.history.shows(self.version)
    }

    pub fn deleted_at(&self) -> Option<Time> {
        self.history.deleted_at(self.version)
    }
}

/// An index that lists no backup is taken for a thief's.
pub(super) fn parse_index(bytes: &[u8]) -> Option<Index> {
    Index::parse(bytes, keys::INDEX).ok().filter(|index| index.newest().is_some())
}

/// The newest version that `parse` accepts.
pub(super) async fn last_sound<'a, T: Send + 'static>(
    store: &dyn Store,
    history: &'a ObjectHistory,
    parse: fn(&[u8]) -> Option<T>,
) -> Result<Option<(T, Original<'a>)>> {
    first_sound(store, history, &history.versions, parse).await
}

/// `None` if `parse` refuses it.
pub(super) async fn parse_version<T: Send + 'static>(
    store: &dyn Store,
    object: Original<'_>,
    parse: fn(&[u8]) -> Option<T>,
) -> Result<Option<T>> {
    let versions = std::slice::from_ref(object.version);
    Ok(first_sound(store, object.history, versions, parse).await?.map(|it| it.0))
}

async fn first_sound<'a, T: Send + 'static>(
    store: &dyn Store,
    history: &'a ObjectHistory,
    versions: &'a [StoredVersion],
    parse: fn(&[u8]) -> Option<T>,
) -> Result<Option<(T, Original<'a>)>> {
    for version in versions {
        let bytes = match store.get_version(history, version, index::MAX_BYTES).await {
            Err(error) if error::kind(&error) == ErrorKind::Damaged => continue,
            Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen) => continue,
            bytes => bytes?,
        };
        if let Some(parsed) = blocking::run(move |_| Ok(parse(&bytes))).await? {
            return Ok(Some((parsed, Original { history, version })));
        }
    }
    Ok(None)
}

/// A prune writes the index before it deletes, so the index of that moment tells its deletes from a
/// thief's. A later index cannot: it may have been begun anew, or have given up what was missing.
pub(super) async fn without_pruned<'a>(
    store: &dyn Store,
    index_history: Option<&ObjectHistory>,
    mut objects: Vec<Original<'a>>,
) -> Result<Vec<Original<'a>>> {
    let Some(history) = index_history else { return Ok(objects) };
    let written_by = |object: &Original| {
        let later = |it: &&StoredVersion| Some(it.written_at) > object.deleted_at();
        history.versions.len() - history.versions.iter().take_while(later).count()
    };
    objects.sort_by_key(Original::deleted_at);
    let (mut kept, mut index, mut versions_read) = (Vec::new(), Index::default(), 0);
    for group in objects.chunk_by(|a, b| written_by(a) == written_by(b)) {
        let (count, all) = (written_by(&group[0]), &history.versions);
        let unread = &all[all.len() - count..all.len() - versions_read];
        if let Some((later, _)) = first_sound(store, history, unread, parse_index).await? {
            index = later;
        }
        versions_read = count;
        let tombstoned = index.tombstoned();
        kept.extend(group.iter().filter(|object| match object.span() {
            Some(span) => keeps(&index, span),
            None => !tombstoned.contains(archive_key(object.key())),
        }));
    }
    kept.sort_by_key(Original::key);
    Ok(kept)
}

/// Whether `index` counts any chunk of `span` as not pruned.
pub(super) fn keeps(index: &Index, span: Span) -> bool {
    let ranges = index.wal_ranges();
    ranges.iter().any(|kept| span.first <= kept.last_chunk && kept.first_chunk <= span.last)
}
