//! Brings back what was deleted or overwritten in a bucket that keeps versions.
//!
//! Archives, entries and WAL are written once, so the oldest version is the archiver's own. Of the
//! index and of a pin the newest sound version counts. What that index says was pruned stays deleted.

use std::collections::HashSet;

use anyhow::{Result, bail};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{IN_FLIGHT, RepairReport, Trust, repair};
use crate::{
    error::{self, ErrorKind},
    pipeline::blocking,
    secondary::{
        Secondary,
        index::{self, Index},
        keys,
        wal::chain::Span,
    },
    store::{ObjectHistory, Store, StoreErrorKind, StoredVersion},
    text::{self, count, first_few},
};

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UndeleteReport {
    /// The keys that were brought back, or in a dry run would be.
    pub undeleted: Vec<String>,
    /// How many deleted objects stay so, since a prune or a pack had replaced them.
    pub left_deleted: usize,
    /// The repair that followed. A dry run has none.
    #[serde(flatten)]
    pub repair: Option<RepairReport>,
}

pub(crate) async fn run(secondary: &Secondary, dry_run: bool) -> Result<UndeleteReport> {
    let store = &*secondary.store;
    let (mut objects, wal) = tokio::try_join!(store.histories(keys::DIR), store.histories("wal/"))?;
    objects.extend(wal);
    let index_history = objects.iter().find(|history| history.key == keys::INDEX);
    let (index, index_version) = match index_history {
        Some(history) => last_sound_index(store, history).await?,
        None => (Index::default(), None),
    };

    let (wanted, left_deleted) = choose(&objects, &index);
    let mut changes: Vec<_> =
        wanted.into_iter().filter_map(|it| Some((it, it.versions.last()?))).collect();
    for history in objects.iter().filter(|history| history.key.ends_with(".pin")) {
        changes.extend(last_sound_pin(store, history, &index).await?.map(|it| (history, it)));
    }
    changes.retain(|(history, version)| !history.shows(version));
    let index_change = index_history.zip(index_version).filter(|(it, version)| !it.shows(version));
    let undeleted = changes.iter().chain(&index_change).map(|(it, _)| it.key.clone()).collect();
    let mut report = UndeleteReport { undeleted, left_deleted, repair: None };
    if dry_run {
        return Ok(report);
    }

    // The objects come first, so that the index never lists one that is still hidden.
    let failures = undelete_all(store, &changes).await;
    if let Some((history, version)) = index_change {
        store.undelete(history, version).await?;
    }
    if let Some((_, cause)) = failures.first() {
        let keys: Vec<_> = failures.iter().map(|(key, _)| key.clone()).collect();
        bail!(
            "{} could not be brought back ({}): {cause:#}; the rest is back, and running this \
             again goes on from there",
            count(keys.len(), "object"),
            first_few(&keys)
        );
    }
    report.repair = Some(repair(secondary, false, Trust::Entries).await?);
    Ok(report)
}

/// The newest version of the index that can be read and lists a backup.
async fn last_sound_index<'a>(
    store: &dyn Store,
    history: &'a ObjectHistory,
) -> Result<(Index, Option<&'a StoredVersion>)> {
    let parse =
        |bytes: &[u8]| Index::parse(bytes, keys::INDEX).ok().filter(|it| it.newest().is_some());
    Ok(match last_sound(store, history, parse).await? {
        Some((index, version)) => (index, Some(version)),
        None => (Index::default(), None),
    })
}

/// An unpin cannot be told from a thief's delete, so a pin comes back unless its backup was pruned.
async fn last_sound_pin<'a>(
    store: &dyn Store,
    history: &'a ObjectHistory,
    index: &Index,
) -> Result<Option<&'a StoredVersion>> {
    #[derive(Deserialize)]
    struct Pinned {
        key: String,
    }
    let found = last_sound(store, history, |bytes| text::parse_json::<Pinned>(bytes).ok()).await?;
    Ok(found.filter(|(pin, _)| !index.tombstoned().contains(pin.key.as_str())).map(|it| it.1))
}

/// The newest version that `parse` accepts.
async fn last_sound<'a, T: Send + 'static>(
    store: &dyn Store,
    history: &'a ObjectHistory,
    parse: fn(&[u8]) -> Option<T>,
) -> Result<Option<(T, &'a StoredVersion)>> {
    for version in &history.versions {
        let bytes = match store.get_version(history, version, index::MAX_BYTES).await {
            Err(error) if error::kind(&error) == ErrorKind::Damaged => continue,
            Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen) => continue,
            bytes => bytes?,
        };
        if let Some(parsed) = blocking::run(move |_| Ok(parse(&bytes))).await? {
            return Ok(Some((parsed, version)));
        }
    }
    Ok(None)
}

/// The objects that belong in the store, and how many deleted ones do not.
fn choose<'a>(objects: &'a [ObjectHistory], index: &Index) -> (Vec<&'a ObjectHistory>, usize) {
    let stored = || objects.iter().filter(|history| !history.versions.is_empty());
    let (tombstoned, kept_wal): (HashSet<_>, _) = (index.tombstoned(), index.wal_ranges());
    let spans = stored().filter_map(|history| Span::parse(&history.key, 0));
    let packs: Vec<_> = spans.filter(|span| span.first < span.last).collect();
    let is_needed = |span: Span| {
        kept_wal.iter().any(|kept| span.first <= kept.last_chunk && kept.first_chunk <= span.last)
            && !packs.iter().any(|pack| *pack != span && pack.covers(span))
    };
    let (mut wanted, mut left_deleted) = (Vec::new(), 0);
    for history in stored() {
        let archive = history.key.strip_suffix(".json").unwrap_or(&history.key);
        let is_wanted = match Span::parse(&history.key, 0) {
            Some(span) => is_needed(span),
            None if keys::is_archive(archive) => !tombstoned.contains(archive),
            None => continue,
        };
        if is_wanted {
            wanted.push(history);
        } else if history.is_deleted {
            left_deleted += 1;
        }
    }
    (wanted, left_deleted)
}

/// Returns the keys that failed, each with its error.
async fn undelete_all(
    store: &dyn Store,
    changes: &[(&ObjectHistory, &StoredVersion)],
) -> Vec<(String, anyhow::Error)> {
    let attempts: Vec<_> = changes
        .iter()
        .map(|(history, version)| async move {
            store.undelete(history, version).await.err().map(|error| (history.key.clone(), error))
        })
        .collect();
    stream::iter(attempts).buffered(IN_FLIGHT).filter_map(std::future::ready).collect().await
}
