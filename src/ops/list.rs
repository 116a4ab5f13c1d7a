//! Shows what can be restored.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::Result;
use serde::Serialize;

use crate::{
    catalog::{
        Catalog, generation,
        load::{Scope, load},
        window::{Range, Window},
    },
    commit::Point,
    entry::{Encryption, Entry},
    error::Error,
    secondary::{Secondary, pins::Pin},
};

/// The result of [`list`].
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ListReport {
    /// The index's entries, newest last.
    pub backups: Vec<Entry>,
    /// Those that are marked as damaged, or whose object is gone or has another size.
    pub damaged: Vec<Damaged>,
    pub(crate) pins: Vec<ListedPin>,
    pub(crate) windows: Vec<Range>,
    pub(crate) gaps: Vec<Gap>,
    /// What `restore --latest` takes, or for a replaced database each thing that it could mean.
    pub(crate) latest: Vec<Point>,
    /// The secret keys that restores need.
    pub(crate) keys: Vec<NeededKey>,
    /// The keys of archives that the index lacks.
    pub(crate) unlisted: Vec<String>,
    /// The keys of archives that a prune has let go, and that are still there.
    pub(crate) tombstoned: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct ListedPin {
    #[serde(flatten)]
    pub pin: Pin,
    /// The keys of the backups that it keeps. None means that its backup is gone.
    pub keeps: Vec<String>,
}

/// Nothing between the two points can be restored, but for backups taken then.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Gap {
    pub from: Point,
    pub to: Point,
    pub reason: String,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct NeededKey {
    pub recipients: Encryption,
    pub backups: usize,
    pub windows: usize,
}

/// A listed backup that will not restore cleanly.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Damaged {
    /// The archive's key.
    pub key: String,
    /// What is wrong with it.
    pub reason: String,
}

/// Lists the backups. It reads no archive.
pub async fn list(secondary: &Secondary) -> Result<ListReport, Error> {
    run(secondary).await.map_err(Error)
}

async fn run(secondary: &Secondary) -> Result<ListReport> {
    let (catalog, objects) = load(secondary, Scope::AllWindows).await?;
    if !catalog.index.exists() && catalog.backups().is_empty() {
        secondary.check_nothing_below().await?;
    }
    let warnings = catalog
        .problems
        .iter()
        .chain(&catalog.pins.broken)
        .cloned()
        .chain(catalog.unlisted_warning());
    warnings.for_each(|warning| tracing::warn!("{warning}"));

    let damaged = catalog.listed().filter_map(|entry| {
        Some(Damaged { key: entry.key.clone(), reason: catalog.damage(entry)?.into() })
    });
    let shown: Vec<_> = catalog.windows.iter().filter_map(|it| Some((it, it.range()?))).collect();
    let (listed, tombstoned) =
        (catalog.listed().map(Entry::key).collect::<HashSet<_>>(), catalog.index.tombstoned());
    let others = objects
        .inventory
        .archives()
        .map(|meta| meta.key.clone())
        .filter(|key| !listed.contains(&**key));
    let (tombstoned, unlisted) = others.partition(|key| tombstoned.contains(&**key));
    let pins = catalog.pins.all.iter().map(|pin| ListedPin {
        pin: pin.clone(),
        keeps: catalog.pinned(pin).into_iter().map(|entry| entry.key.clone()).collect(),
    });
    Ok(ListReport {
        pins: pins.collect(),
        backups: catalog.listed().cloned().collect(),
        damaged: damaged.collect(),
        gaps: shown.windows(2).filter_map(|pair| gap(&pair[0].1, &pair[1])).collect(),
        latest: latest(&catalog),
        keys: needed_keys(&catalog, shown.iter().map(|(window, _)| *window)),
        windows: shown.into_iter().map(|(_, range)| range).collect(),
        unlisted,
        tombstoned,
    })
}

/// A window that was started for new recipients follows the one before with no gap.
fn gap(before: &Range, (window, range): &(&Window, Range)) -> Option<Gap> {
    let reason = window.broken_before.as_ref().or(window.header.gap.as_ref());
    let (from, to) = (before.to.clone(), range.from.clone());
    (reason.is_some() || from.id() != to.id()).then(|| Gap {
        from,
        to,
        reason: reason.cloned().unwrap_or("its first commits have no base".into()),
    })
}

fn latest(catalog: &Catalog) -> Vec<Point> {
    let mut names = generation::candidates(&catalog.index);
    if names.is_empty() {
        names.extend(catalog.current_generation());
    }
    names.into_iter().filter_map(|name| Some(catalog.last_sound_commit(name)?.point)).collect()
}

fn needed_keys<'a>(catalog: &Catalog, windows: impl Iterator<Item = &'a Window>) -> Vec<NeededKey> {
    let mut counts = BTreeMap::<Encryption, (usize, usize)>::new();
    for backup in catalog.backups() {
        counts.entry(backup.encryption()).or_default().0 += 1;
    }
    for window in windows {
        let of_bases = window.bases.iter().map(|base| base.backup.encryption());
        for encryption in of_bases.chain(window.encryptions.clone()).collect::<BTreeSet<_>>() {
            counts.entry(encryption).or_default().1 += 1;
        }
    }
    counts.remove(&Encryption::NONE);
    counts
        .into_iter()
        .map(|(recipients, (backups, windows))| NeededKey { recipients, backups, windows })
        .collect()
}
