//! Makes a secondary of a chain whose numbers a later one has taken.
//!
//! It lies below `wal/`, where no listing of the chain, prune or search for a fleet's databases looks.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{
    Choice, Histories, IN_FLIGHT, UndeleteReport,
    backups::{BackupHistory, StoredBackup},
    chains::StoredChain,
    check::repair_and_check,
    versions::{Original, without_pruned},
};
use crate::{
    catalog::{
        load::{Objects, Scope},
        window::{Range, Window},
    },
    entry::Entry,
    hint::Hint,
    secondary::{
        Secondary,
        index::Index,
        rebuild::commit_of_key,
        wal::chain::{Chain, Span},
    },
};

const DIR_PREFIX: &str = "wal/before-";

#[derive(Debug, Serialize)]
pub(crate) struct EarlierWal {
    /// The secondary that holds it.
    pub url: String,
    /// How many WAL objects it has.
    pub objects: usize,
    /// What can be restored from it. Empty in a dry run, and if the place has a problem.
    pub windows: Vec<Range>,
    pub hints: Vec<Hint>,
}

pub(super) struct Plan<'a> {
    /// Where `target` is in the secondary.
    dir: String,
    target: Secondary,
    /// Empty if only an earlier undelete's copy is left of the chain.
    wal: Vec<Original<'a>>,
}

/// One plan for each of `chains` that has WAL to keep, and for each place that an earlier run made.
pub(super) async fn plan<'a>(
    secondary: &Secondary,
    histories: &Histories,
    chains: &[StoredChain<'a>],
) -> Result<Vec<Plan<'a>>> {
    let mut places = BTreeMap::new();
    for history in histories.wal.iter().filter(|it| !it.versions.is_empty()) {
        let inside = history.key.strip_prefix(DIR_PREFIX).and_then(|rest| rest.split_once('/'));
        if let Some((time, _)) = inside.filter(|(_, key)| Span::parse(key, 0).is_some()) {
            places.insert(format!("{DIR_PREFIX}{time}"), Vec::new());
        }
    }
    for chain in chains {
        let wal =
            without_pruned(&*secondary.store, histories.index(), chain.without_packed()).await?;
        if !wal.is_empty() {
            let time = chain.ended_at.format("%Y-%m-%dT%H-%M-%S-%3fZ");
            places.insert(format!("{DIR_PREFIX}{time}"), wal);
        }
    }
    let plan = |(dir, wal): (String, _)| Ok(Plan { target: secondary.child(&dir)?, dir, wal });
    places.into_iter().map(plan).collect()
}

impl<'a> Plan<'a> {
    /// Undeletes what the place has held, and copies in what it lacks. A `report` without a repair
    /// is that of a dry run, and is only added to.
    pub async fn carry_out(
        &self,
        secondary: &Secondary,
        backups: &[BackupHistory<'a>],
        report: &mut UndeleteReport,
    ) -> Result<()> {
        let histories = Histories::read(&*self.target.store).await?;
        let choice = Choice::make(&*self.target.store, &histories).await?;
        choice.record(&format!("{}/", self.dir), report);
        let held = histories.wal.iter().filter(|it| Span::parse(&it.key, 0).is_some()).count();
        let mut earlier = EarlierWal {
            url: self.target.store.url(""),
            objects: held.max(self.wal.len()),
            windows: Vec::new(),
            hints: vec![Hint::new("To see what it restores", &self.target.command("list"))],
        };
        if let Some(repaired) = &report.repair {
            choice.bring_back(&self.target).await?;
            self.copy(secondary, &self.wal).await?;
            let bases = self.bases(secondary, &repaired.backups, backups).await?;
            self.copy(secondary, &Vec::from_iter(bases.iter().flat_map(|it| it.objects()))).await?;

            let mut chosen = choice.newest_backups();
            chosen.extend(bases);
            let mut checked = repair_and_check(&self.target, &chosen).await?;
            let windows = checked.catalog.windows.iter().filter(|it| it.has_sound_base());
            let windows: Vec<_> = windows.filter_map(Window::range).collect();
            if windows.is_empty() {
                checked.problems.push("none of its WAL can be restored".into());
            }
            if !choice.earlier_chains.is_empty() {
                checked.problems.push("it has held two chains; run this on that URL too".into());
            }
            if checked.problems.is_empty() {
                earlier.windows = windows;
            }
            let problems = checked.problems.iter();
            report.problems.extend(problems.map(|it| format!("in {}, {it}", earlier.url)));
        }
        report.earlier_wal.push(earlier);
        Ok(())
    }

    /// The backups that the copied WAL is laid over, as they were while it was being written.
    async fn bases(
        &self,
        secondary: &Secondary,
        listed: &[Entry],
        backups: &[BackupHistory<'a>],
    ) -> Result<Vec<StoredBackup<'a>>> {
        let Some(last_write) = self.wal.iter().map(|it| it.version.written_at).max() else {
            return Ok(Vec::new());
        };
        let index = Index::default().relist(listed)?;
        let mut objects = Objects::list(secondary, &index).await?;
        objects.chain = Chain::list(&self.target.store, 1).await?;
        let catalog = objects.catalog(index, Scope::AllWindows, secondary.clock.now()).await?;
        let starts_from = |window: &Window, key: &str| {
            if !window.bases.is_empty() {
                return window.bases.iter().any(|base| base.backup.key == key);
            }
            // The later chain's retention may have pruned the backup that this window began with.
            let first = &window.header.base;
            commit_of_key(key).is_some_and(|(seq, time)| {
                (seq, time.timestamp()) == (first.commit_seq, first.committed_at.time().timestamp())
            })
        };
        let is_base = |it: &&BackupHistory| {
            catalog.windows.iter().any(|window| starts_from(window, it.key()))
        };
        Ok(backups.iter().filter(is_base).map(|it| it.as_of(last_write)).collect())
    }

    async fn copy(&self, secondary: &Secondary, objects: &[Original<'_>]) -> Result<()> {
        let copies: Vec<_> = objects.iter().map(|it| self.copy_object(secondary, it)).collect();
        stream::iter(copies).buffered(IN_FLIGHT).try_collect().await
    }

    async fn copy_object(&self, secondary: &Secondary, object: &Original<'_>) -> Result<()> {
        let (store, key) = (&secondary.store, format!("{}/{}", self.dir, object.key()));
        if store.head(&key).await?.is_some() {
            return Ok(());
        }
        store.copy_version(object.history, object.version, &key).await.with_context(|| {
            format!(
                "the backups are back, but not the WAL from before the attack; to finish that, copy \
                 version {} of {} to {} with the provider's tools, and run this again",
                object.version.version_id,
                store.url(object.key()),
                store.url(&key)
            )
        })
    }
}
