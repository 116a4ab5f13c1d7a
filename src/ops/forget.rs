//! Deletes one backup, through a tombstone.

use anyhow::{Context, Result, bail};
use serde::Serialize;

use crate::{
    catalog::{
        Catalog, generation,
        load::{Objects, Scope},
        target::Position,
        window::Window,
    },
    commit::Point,
    entry::Entry,
    error::usage,
    retention::{Hold, Policy},
    secondary::{Secondary, index::Index},
    time::{Time, show},
};

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ForgetReport {
    pub key: String,
    /// `None` if an earlier run had taken it out of the index.
    pub backup: Option<Entry>,
    /// The archived WAL that needed it as a base.
    pub lost: Vec<LostRange>,
    /// Whether another backup, or the archived WAL, still has its commit.
    pub commit_remains: bool,
    pub dry_run: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LostRange {
    pub from: Point,
    pub to: Point,
    /// False where `to` is the first commit that can still be restored.
    pub includes_to: bool,
}

pub(crate) async fn run(secondary: &Secondary, key: &str, dry_run: bool) -> Result<ForgetReport> {
    let index = secondary.read_index().await?;
    let objects = Objects::list(secondary, &index).await?;
    let decide = |index| decide(secondary, index, &objects, key);
    if dry_run {
        return Ok(ForgetReport { dry_run, ..decide(index).await?.1 });
    }
    let (_, report) = secondary.update_index(index, decide).await?;
    secondary.delete_tombstoned(key).await.with_context(|| {
        format!("{key} is no longer listed, but is still in the store; run this again")
    })?;
    Ok(report)
}

/// The change to the index. It is made afresh after each lost race.
async fn decide(
    secondary: &Secondary,
    index: Index,
    objects: &Objects,
    key: &str,
) -> Result<(Index, ForgetReport)> {
    let now = secondary.clock.now();
    let mut before = objects.catalog(index, Scope::AllWindows, now).await?;
    let report = ForgetReport { key: key.into(), ..ForgetReport::default() };
    let Some(backup) = before.index.get(key).cloned() else {
        if before.index.tombstoned().contains(key) {
            return Ok((before.index, report));
        }
        bail!("there is no backup with the key {key}; `archiver list` shows all");
    };
    before.pins = secondary.list_pins().await?;
    check_unneeded(&before, &backup)?;
    check_unlocked(secondary, &backup).await?;

    let mut index = before.index.clone();
    index.tombstone(&[key.into()], now);
    let after = objects.catalog(index, Scope::AllWindows, now).await?;
    let report = ForgetReport {
        lost: before.windows.iter().zip(&after.windows).filter_map(lost_range).collect(),
        commit_remains: has_commit(&after, &backup),
        backup: Some(backup),
        ..report
    };
    Ok((after.index, report))
}

fn check_unneeded(catalog: &Catalog, backup: &Entry) -> Result<()> {
    let is_it = |entry: &Entry| entry.key == backup.key;
    if catalog.index.newest().is_some_and(is_it) || catalog.listed().next_back().is_some_and(is_it)
    {
        return Err(usage!(
            "{backup} is the newest backup, which is never deleted; take a newer one first"
        ));
    }
    if catalog.backups().iter().rfind(|it| catalog.is_sound(it)).is_some_and(is_it) {
        return Err(usage!("{backup} is the newest backup that is sound; take a newer one first"));
    }
    let is_last_of = |name: &&str| catalog.backups_of(name).next_back().is_some_and(is_it);
    if generation::candidates(&catalog.index).iter().any(is_last_of) {
        return Err(usage!(
            "{backup} is the newest backup of a database that was replaced, and may be the real \
             one; run `archiver accept` first if the replacement is meant"
        ));
    }
    catalog.pins.check()?;
    match catalog.pins.all.iter().find(|pin| catalog.pinned(pin).into_iter().any(is_it)) {
        Some(pin) => Err(usage!("{backup} is pinned; run `archiver unpin {}` first", pin.name)),
        None => Ok(()),
    }
}

/// A minimum storage duration costs money and forbids nothing, so it is only a warning.
async fn check_unlocked(secondary: &Secondary, backup: &Entry) -> Result<()> {
    let now = secondary.clock.now();
    let held_until = async |policy: Policy| {
        let Hold(until) = secondary.hold(backup, &policy).await?;
        anyhow::Ok(until.filter(|until| *until > now))
    };
    match held_until(Policy { no_min_storage_guard: true, ..Policy::default() }).await? {
        Some(until) if until == Time::MAX_UTC => {
            return Err(usage!("{backup} is locked by a legal hold"));
        }
        Some(until) => return Err(usage!("{backup} is locked until {}", show(until))),
        None => {}
    }
    if let Some(until) = held_until(Policy::default()).await? {
        tracing::warn!("its storage class bills {backup} until {} all the same", show(until));
    }
    Ok(())
}

fn lost_range((before, after): (&Window, &Window)) -> Option<LostRange> {
    let before = before.range()?;
    match after.range() {
        Some(after) if after.from.commit_seq <= before.from.commit_seq => None,
        Some(after) => Some(LostRange { from: before.from, to: after.from, includes_to: false }),
        None => Some(LostRange { from: before.from, to: before.to, includes_to: true }),
    }
}

fn has_commit(catalog: &Catalog, backup: &Entry) -> bool {
    let mut ranges = catalog.windows_of(backup.generation()).filter_map(Window::range);
    catalog.index.copies_of(backup.commit_id()).next().is_some()
        || ranges.any(|range| {
            Position::Seq(backup.commit_seq).is_within(&range)
                && Position::Time(backup.committed_at()).is_within(&range)
        })
}
