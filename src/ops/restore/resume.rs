//! A restore that can be run again: it recognises what an earlier run wrote, and leaves that alone.
//!
//! A seeded primary's manifest says which state it began with, and a directory gets a file that does.

use std::path::Path;

use anyhow::{Result, bail};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{
    Destination, RestoreOptions, RestoreReport,
    plan::{Planner, Request},
    seed,
};
use crate::{
    archive::{datadir::RESTORED_FILE, inspect::VERSION_FILE},
    catalog::{
        generation,
        load::{Scope, load_with},
        target::Select,
    },
    commit::{Commit, Point, RestoredFrom},
    error::{self, ErrorKind},
    primary::{
        Primary,
        datadir::Datadir,
        manifest::{Manifest, State},
    },
    secondary::Secondary,
    store::{StoreConfig, StoreErrorKind},
    text,
};

const IN_FLIGHT: usize = 16;
/// What no datadir can start without.
const VITAL_PARTS: [&str; 4] = [VERSION_FILE, "global/pg_control", "base", "pg_wal"];

#[derive(Debug, Serialize)]
#[serde(tag = "outcome", rename_all = "lowercase", rename_all_fields = "camelCase")]
pub(crate) enum Resumed {
    Restored(Box<RestoreReport>),
    /// An earlier run restored this state. The app may have written on since.
    Unchanged {
        restored_from: RestoredFrom,
        /// Why what was asked for cannot be had, where this is only the last state that can.
        #[serde(skip_serializing_if = "Option::is_none")]
        shortfall: Option<String>,
    },
    /// The primary has the database that is being backed up, with all that is archived.
    Present {
        commit: Commit,
    },
    /// The primary says that the database has moved away on purpose.
    Moved {
        moved_to: String,
    },
    /// The user asked to leave it out.
    Skipped,
}

/// A change of generation that nobody has accepted.
pub(crate) struct Replaced {
    pub earlier: String,
    /// The last commit of each generation that took its place.
    pub later: Vec<Point>,
}

/// Fails if the destination holds anything but the state that is asked for.
pub(crate) async fn resume(
    secondary: &Secondary,
    destination: &Destination,
    options: &RestoreOptions,
) -> Result<Resumed> {
    if let Some(found) = recognise(secondary, destination, options).await? {
        return Ok(found);
    }
    let options = &RestoreOptions { marks_directory: true, ..options.clone() };
    match super::run(secondary, destination, options).await {
        Ok(report) => Ok(Resumed::Restored(report.into())),
        // Another run of the same command may have been faster.
        Err(error) if error::find::<seed::Taken>(&error).is_some() => {
            recognise(secondary, destination, options).await?.ok_or(error)
        }
        Err(error) => Err(error),
    }
}

pub(crate) async fn replaced(secondary: &Secondary) -> Result<Option<Replaced>> {
    let index = secondary.salvage_index().await?.0;
    let catalog = load_with(secondary, index, Scope::LastWindow).await?.0;
    let Some((_, mark)) = generation::unaccepted(&catalog.index) else { return Ok(None) };
    let earlier = mark.replaces.clone();
    let catalog = load_with(secondary, catalog.index, Scope::AllWindows).await?.0;
    let others = generation::candidates(&catalog.index).into_iter().filter(|it| *it != earlier);
    let later = others.filter_map(|name| Some(catalog.last_commit(name)?.point)).collect();
    Ok(Some(Replaced { earlier, later }))
}

/// The state that [`resume`] wrote into `dir`, if it did and the datadir is still there.
pub(crate) fn restored_state(dir: &Path) -> Option<RestoredFrom> {
    let json = text::read_small_file(&dir.join(RESTORED_FILE)).ok()?;
    text::parse_json(json.as_bytes()).ok().filter(|_| missing_part(dir).is_none())
}

fn missing_part(dir: &Path) -> Option<&'static str> {
    VITAL_PARTS.into_iter().find(|part| !dir.join(part).exists())
}

/// `None` if it is for the restore itself to fill the destination, or to refuse it.
async fn recognise(
    secondary: &Secondary,
    destination: &Destination,
    options: &RestoreOptions,
) -> Result<Option<Resumed>> {
    match destination {
        Destination::Nowhere => Ok(None),
        Destination::Dir(dir) => recognise_directory(secondary, dir, options).await,
        Destination::Primary(primary) => {
            match seed::state(primary.bucket_to_seed()?, options.dry_run).await? {
                State::Empty => Ok(None),
                State::Moved(moved_to) => Ok(Some(Resumed::Moved { moved_to })),
                State::Committed(manifest) => {
                    let found = recognise_primary(secondary, primary, &manifest, options).await?;
                    check_objects(primary, &manifest).await?;
                    Ok(Some(found))
                }
            }
        }
    }
}

async fn recognise_directory(
    secondary: &Secondary,
    dir: &Path,
    options: &RestoreOptions,
) -> Result<Option<Resumed>> {
    if let Some(part) = missing_part(dir).filter(|_| dir.join(RESTORED_FILE).exists()) {
        bail!(
            "{} was restored, and has since lost its {part}; it was left as it is, so move it \
             away and run this again",
            dir.display()
        );
    }
    if !dir.join(VERSION_FILE).exists() && !dir.is_file() {
        return Ok(None);
    }
    let held = restored_state(dir);
    if held.is_some() && Datadir::new(dir.into()).has_replaced_a_restore().await? {
        bail!(
            "{} was restored, and another database has since been made in its place; it was left \
             as it is, so move it away and run this again",
            dir.display()
        );
    }
    let plan = match plan(secondary, options, held.as_ref()).await {
        Ok(plan) => plan,
        Err(why) => return settle(secondary, options, held.as_ref(), why).await.map(Some),
    };
    let wanted = plan.state();
    if held.as_ref() == Some(&wanted) {
        return Ok(Some(Resumed::Unchanged { restored_from: wanted, shortfall: None }));
    }
    // Where the backups are of a datadir or a tarball, this may be the very one.
    if plan.backup.source.is_some() {
        let config = StoreConfig::new(std::path::absolute(dir)?.to_string_lossy());
        let primary = Primary::open(&config).await.map_err(|error| error.0)?;
        if let State::Committed(manifest) = primary.state_after(Some(&plan.backup)).await? {
            return present(&primary, &manifest.commit, held.as_ref(), &plan, options).map(Some);
        }
    }
    match held {
        Some(held) => Err(other_state(&dir.to_string_lossy(), Some(&held), &wanted)),
        None => Ok(None),
    }
}

async fn recognise_primary(
    secondary: &Secondary,
    primary: &Primary,
    manifest: &Manifest,
    options: &RestoreOptions,
) -> Result<Resumed> {
    let held = manifest.restored_from.as_ref();
    let plan = match plan(secondary, options, held).await {
        Ok(plan) => plan,
        Err(why) => return settle(secondary, options, held, why).await,
    };
    let wanted = plan.state();
    if held == Some(&wanted) {
        return Ok(Resumed::Unchanged { restored_from: wanted, shortfall: None });
    }
    present(primary, &manifest.commit, held, &plan, options)
}

/// Fails unless the live database, which is at `commit`, has all that `plan` would restore.
fn present(
    primary: &Primary,
    commit: &Commit,
    held: Option<&RestoredFrom>,
    plan: &RestoreReport,
    options: &RestoreOptions,
) -> Result<Resumed> {
    let wanted = plan.state();
    // A database that replaced another unaccepted may be the empty one of an app that started early.
    if plan.backup.generation() != commit.generation || plan.backup.unaccepted.is_some() {
        return Err(other_state(&primary.url(), held, &wanted));
    }
    let wants_end = matches!(options.select, Select::Latest | Select::Newest);
    let is_wanted = match Some(commit.commit_seq).cmp(&wanted.commit_seq) {
        std::cmp::Ordering::Less => false,
        std::cmp::Ordering::Equal => true,
        std::cmp::Ordering::Greater => wants_end,
    };
    if !is_wanted {
        bail!(
            "{} holds this database at commit {}, and not at {wanted}; it was left as it is, so \
             restore to another place",
            primary.url(),
            commit.commit_seq
        );
    }
    Ok(Resumed::Present { commit: commit.clone() })
}

/// What a restore would write. Where it would ask which of two generations is meant, the one that
/// is `held` is the answer that was given.
async fn plan(
    secondary: &Secondary,
    options: &RestoreOptions,
    held: Option<&RestoredFrom>,
) -> Result<RestoreReport> {
    let mut options = RestoreOptions { dry_run: true, ..options.clone() };
    let chosen = held.and_then(|it| it.generation.clone()).filter(|_| options.generation.is_none());
    match super::run(secondary, &Destination::Nowhere, &options).await {
        Err(refusal) if error::kind(&refusal) == ErrorKind::Usage && chosen.is_some() => {
            options.generation = chosen;
            match super::run(secondary, &Destination::Nowhere, &options).await {
                Err(error) if error::kind(&error) != ErrorKind::Damaged => Err(refusal),
                planned => planned,
            }
        }
        planned => planned,
    }
}

/// Where damage keeps the wanted state from being restored, passes a place that holds the last
/// state that can be, which is the one that `refusal` offers. Otherwise it fails with `refusal`.
async fn settle(
    secondary: &Secondary,
    options: &RestoreOptions,
    held: Option<&RestoredFrom>,
    refusal: anyhow::Error,
) -> Result<Resumed> {
    let Some(held) = held.filter(|_| error::kind(&refusal) == ErrorKind::Damaged) else {
        return Err(refusal);
    };
    if !is_last_restorable(secondary, options, held).await.unwrap_or(false) {
        return Err(refusal);
    }
    tracing::warn!("it holds {held}, and nothing later can be restored: {refusal:#}");
    Ok(Resumed::Unchanged { restored_from: held.clone(), shortfall: Some(format!("{refusal:#}")) })
}

async fn is_last_restorable(
    secondary: &Secondary,
    options: &RestoreOptions,
    held: &RestoredFrom,
) -> Result<bool> {
    let request = Request { secondary, options, command: &secondary.command("restore") };
    let catalog = Planner::load(request, options.target(), &[]).await?.catalog;
    let Some(name) = held.generation.as_deref() else { return Ok(false) };
    let is_meant = match &options.generation {
        Some(asked) => asked == name,
        None => {
            catalog.current_generation() == Some(name)
                || generation::candidates(&catalog.index).contains(&name)
        }
    };
    let Some(last) = catalog.last_sound_commit(name).map(|it| it.point) else { return Ok(false) };
    let is_in_reach = match options.select {
        Select::Latest | Select::Newest => true,
        Select::Time(time) => last.committed_at <= time,
        _ => false,
    };
    Ok(is_meant && is_in_reach && held.commit_seq == Some(last.commit_seq))
}

fn other_state(place: &str, held: Option<&RestoredFrom>, wanted: &RestoredFrom) -> anyhow::Error {
    let held = match held {
        Some(held) => format!("a restore of {held}, and not of {wanted}"),
        None => "another database, perhaps the empty one of an app that started too early".into(),
    };
    anyhow::anyhow!(
        "{place} holds {held}; it was left as it is, so move it away and run this again"
    )
}

/// A manifest can outlive the objects that it names.
async fn check_objects(primary: &Primary, manifest: &Manifest) -> Result<()> {
    let store = primary.store();
    let keys = manifest.segments.iter().map(|it| &it.key).chain([&manifest.snapshot]);
    let check = async |key: &String| match store.head(key).await? {
        Some(_) => Ok(()),
        None => Err(StoreErrorKind::Missing.error(format!("{} is missing", store.url(key)))),
    };
    match stream::iter(keys).map(check).buffered(IN_FLIGHT).try_collect().await {
        Ok(()) => Ok(()),
        Err(error) => primary.ignore_if_stale(manifest, error).await,
    }
}
