//! Tries a set-up, and says what to fix.
//!
//! It only reads the primary. In the secondary it writes a few bytes and deletes them again.

mod copy;
mod lifecycle;

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use chrono::TimeDelta;
use serde::Serialize;

use super::status::Archived;
use crate::{
    error::damaged,
    hint,
    postgres::{control::Control, version::Postgres},
    primary::{Primary, manifest::State, postgres_version::Found},
    retention::{self, Policy},
    secondary::{Secondary, index::Index, keys},
    store::{MAX_CLOCK_SKEW, ObjectLock, Store, StoreErrorKind, SwapMethod, Versioning},
    text::count,
};

const WARNING_SKEW: TimeDelta = TimeDelta::minutes(1);

#[derive(Debug, Default, Serialize)]
pub(crate) struct DoctorReport {
    pub checks: Vec<Check>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Check {
    pub name: String,
    pub status: Status,
    /// What was found, and the fix unless all is well.
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Ok,
    Warning,
    Failed,
    /// It could not be tried.
    Skipped,
}

type Finding = (Status, String);

impl DoctorReport {
    /// Fails if a check did. A warning passes.
    pub fn check(&self) -> Result<()> {
        let failed = self.checks.iter().filter(|check| check.status == Status::Failed);
        match failed.map(|check| check.name.as_str()).collect::<Vec<_>>() {
            names if names.is_empty() => Ok(()),
            names => Err(damaged!("{} failed: {}", count(names.len(), "check"), names.join(", "))),
        }
    }

    /// Tries what a store of backups must allow, given its `index`. Nothing is written inside
    /// `source`. Returns the class that archives will have.
    async fn check_store(
        &mut self,
        secondary: &Secondary,
        access_check: &str,
        index: &Result<Index>,
        source: &dyn Store,
        policy: &Policy,
    ) -> Option<String> {
        let store = &*secondary.store;
        let is_inside = store.child(keys::DIR).is_ok_and(|backups| is_inside(&*backups, source));
        let (access, sample) = match index {
            Err(error) => (Err(anyhow!("{error:#}")), None),
            Ok(_) if is_inside => (skipped("no write was tried inside the primary"), None),
            Ok(index) => match write_sample(secondary).await {
                Ok(sample) => {
                    let (url, backups) = (store.url(""), count(index.backups().len(), "backup"));
                    (ok(format!("{url} can be read and written; {backups}")), Some(sample))
                }
                Err(error) => (Err(error), None),
            },
        };
        self.add(access_check, access);

        let mut class = store.tiering().and_then(|tiering| tiering.class.clone());
        if let Some(sample) = sample {
            self.add("conditional writes", conditional_writes(store).await);
            self.add("storage class", storage_class(store, &sample, &mut class).await);
            self.add("delete", delete(store, &sample, policy).await);
        } else {
            for name in ["conditional writes", "storage class", "delete"] {
                self.add(name, skipped("nothing could be written"));
            }
        }
        if index.is_ok() {
            match store.check_lock().await {
                Ok(ObjectLock::NotRequested) => {}
                Ok(ObjectLock::Enabled) => {
                    self.add("object lock", ok("the bucket has Object Lock"))
                }
                Ok(ObjectLock::Unknown { permission }) => {
                    let detail = format!("the bucket does not tell; that takes {permission}");
                    self.add("object lock", skipped(detail));
                }
                Err(error) => self.add("object lock", Err(error)),
            }
            if let Some(setting) = store.versioning().await {
                self.add("versioning", versioning(setting));
                self.add("lifecycle rules", lifecycle::check(store.lifecycle().await));
            }
        }
        class
    }

    /// The stores' errors name their own fixes.
    fn add(&mut self, name: &str, finding: Result<Finding>) {
        let (status, detail) =
            finding.unwrap_or_else(|error| (Status::Failed, format!("{error:#}")));
        self.checks.push(Check { name: name.into(), status, detail });
    }
}

fn ok(detail: impl Into<String>) -> Result<Finding> {
    Ok((Status::Ok, detail.into()))
}

fn warning(detail: impl Into<String>) -> Result<Finding> {
    Ok((Status::Warning, detail.into()))
}

fn skipped(detail: impl Into<String>) -> Result<Finding> {
    Ok((Status::Skipped, detail.into()))
}

#[derive(Debug, Default)]
pub(crate) struct DoctorOptions {
    pub policy: Policy,
    pub follow_wal: bool,
    pub auto_accept: bool,
}

pub(crate) async fn run(
    primary: &Primary,
    secondary: &Secondary,
    options: &DoctorOptions,
) -> Result<DoctorReport> {
    let (source, store, policy) = (&**primary.store(), &*secondary.store, &options.policy);
    let (mut report, mut follows_wal) = (DoctorReport::default(), options.follow_wal);
    let (read, index) = tokio::join!(primary_access(primary), secondary_index(secondary));
    report.add("primary access", read);
    report.add("postgres version", postgres_version(primary).await);
    report.add(
        "separate stores",
        primary.check_apart_from(secondary).and_then(|()| separation(source, store)),
    );

    let class = report.check_store(secondary, "secondary access", &index, source, policy).await;
    report.add("clock", clock(source, store));
    let min_days = secondary.min_days_of_class(class.as_deref(), policy);
    report.add(
        "retention",
        early_deletion(policy, min_days, index.as_ref().unwrap_or(&Index::default())),
    );
    if index.is_ok_and(|index| index.exists())
        && let Ok(archived) = Archived::read(secondary).await
        && let Ok(state) = primary.state_after(archived.last_state.as_deref()).await
    {
        report.add("same database", same_database(primary, secondary, &archived, &state, options));
        follows_wal |= archived.wal.is_some();
    }
    if let Some(error) = primary.bucket().err().filter(|_| options.follow_wal) {
        report.add("WAL following", Err(error));
    } else if follows_wal {
        let limited = || ok("WAL older than --window-days is pruned");
        report.add("WAL retention", policy.wal_growth_warning().map_or_else(limited, warning));
    }
    Ok(report)
}

/// Whether the primary holds the database that the secondary has the backups of.
fn same_database(
    primary: &Primary,
    secondary: &Secondary,
    archived: &Archived,
    state: &State,
    options: &DoctorOptions,
) -> Result<Finding> {
    let (status, _) = archived.judge(state, secondary.clock.now(), options.auto_accept);
    match archived.alarm(status, state, primary, secondary) {
        Some(alarm) => Ok((Status::Failed, alarm.message + &hint::inline(&alarm.hints))),
        None => ok("no other database has taken its place"),
    }
}

async fn primary_access(primary: &Primary) -> Result<Finding> {
    let url = primary.url();
    match primary.state().await? {
        State::Committed(manifest) => {
            if let Err(error) = primary.source(&manifest).check_access(&manifest).await {
                primary.ignore_if_stale(&manifest, error).await?;
            }
            let kind = manifest.source.map(|kind| format!(", {kind},")).unwrap_or_default();
            ok(format!("{url}{kind} can be read, and is at commit {}", manifest.commit.commit_seq))
        }
        State::Empty => primary.check_place_or_fleet().await.and(warning(format!(
            "{url} has no manifest and is no datadir, so there is nothing to back up; unless the \
             database is new, check the prefix, or give --fleet for a fleet's root"
        ))),
        State::Moved(place) => warning(format!("the database has moved; back up {place}")),
    }
}

/// A primary that cannot be read has failed the check of its access already.
async fn postgres_version(primary: &Primary) -> Result<Finding> {
    let Ok(State::Committed(manifest)) = primary.state().await else {
        return skipped("there is no database to read it from");
    };
    let Found { major, control } = match primary.source(&manifest).postgres_version(&manifest).await
    {
        Ok(Some(found)) => found,
        Ok(None) => return skipped("the start of the snapshot does not tell"),
        Err(error) => return skipped(format!("the snapshot does not tell: {error:#}")),
    };
    let postgres = Postgres { major: &major, layout: control.and_then(Control::unknown_layout) };
    if !postgres.is_known() {
        return warning(format!(
            "Postgres {major} is backed up unchecked, and its WAL cannot be followed: {}",
            postgres.why_unknown()
        ));
    }
    let limit = match control.and_then(Control::cluster) {
        Some(cluster) if cluster.has_checksums => "",
        Some(_) => ", but this database has no page checksums, so damage inside a page is not seen",
        None => {
            "; its pg_control lies too deep in the snapshot to read here, and a backup warns \
                 if it has no page checksums or an unknown layout"
        }
    };
    ok(format!("Postgres {major} is supported{limit}"))
}

async fn secondary_index(secondary: &Secondary) -> Result<Index> {
    if secondary.store.awaits_creation() {
        return Ok(Index::default());
    }
    let (index, _) =
        tokio::try_join!(secondary.read_index(), secondary.store.list(keys::DIR, None))?;
    Ok(index)
}

/// Returns the key of a small object that is stored as an archive would be.
async fn write_sample(secondary: &Secondary) -> Result<String> {
    let (store, random) = (&secondary.store, secondary.clock.random());
    let key = format!("{}doctor-{random:016x}", keys::DIR);
    store.create().await?;
    store.put_sample(&key).await?;
    Ok(key)
}

fn is_inside(inner: &dyn Store, outer: &dyn Store) -> bool {
    Path::new(&inner.identity()).starts_with(outer.identity())
}

fn separation(primary: &dyn Store, secondary: &dyn Store) -> Result<Finding> {
    let fix = "so one mistake can take the database and its backups";
    let buckets = primary.bucket_identity().zip(secondary.bucket_identity());
    if buckets.is_some_and(|(a, b)| a == b) {
        warning(format!("both are in the same bucket, {fix}; use another, best in another account"))
    } else if is_inside(secondary, primary) || is_inside(primary, secondary) {
        warning(format!("one is inside the other, {fix}; use another disk or a bucket"))
    } else {
        ok("the backups are apart from the database")
    }
}

async fn conditional_writes(store: &dyn Store) -> Result<Finding> {
    match store.check_writes(keys::INDEX).await? {
        SwapMethod::FileLock => ok("a directory's index is swapped under a file lock"),
        SwapMethod::ConditionalWrite => {
            ok("the index can be read back and replaced, and a stale write is refused")
        }
        SwapMethod::SingleWriter => {
            warning("not used with --single-writer; never let two archivers write at once")
        }
    }
}

/// Sets `class` to the one that archives will really have.
async fn storage_class(
    store: &dyn Store,
    sample: &str,
    class: &mut Option<String>,
) -> Result<Finding> {
    let Some(tiering) = store.tiering() else { return ok("a directory has no classes") };
    let state = store.storage_state(sample).await?;
    let found = state.context("a test object was written and is gone")?.class_name().to_owned();
    if let Some(wanted) = class.replace(found.clone()).filter(|it| !it.eq_ignore_ascii_case(&found))
    {
        bail!(
            "asked for {wanted}, the store gave a test object {found}; choose a class that it has"
        );
    }
    let mut detail = format!("archives go to {found}");
    match tiering.min_days(Some(&found)) {
        0 => {}
        days => detail += &format!(", which bills each for at least {days} days"),
    }
    if let Some(wait) = tiering.thaw_wait(&found) {
        detail += &format!("; a restore first waits {wait}");
    }
    ok(detail)
}

async fn delete(store: &dyn Store, sample: &str, policy: &Policy) -> Result<Finding> {
    let stays = format!("the test object {sample} stays");
    let Err(error) = store.delete(sample).await else { return ok("pruning can delete") };
    if StoreErrorKind::of(&error) == Some(StoreErrorKind::Refused) && !policy.has_rules() {
        return warning(format!("{error:#}, unless it never prunes; {stays}"));
    }
    bail!("{error:#}, or give --no-retention; {stays}")
}

fn versioning(setting: Versioning) -> Result<Finding> {
    match setting {
        Versioning::Off => ok("off, so a delete frees its space"),
        Versioning::Expiring => ok("on, and a lifecycle rule expires old versions"),
        Versioning::KeptForever => warning(
            "the bucket keeps versions, so pruning frees nothing; add a lifecycle rule that \
             expires noncurrent versions, unless there is one that we may not read",
        ),
        Versioning::Unknown => skipped("no sign of versions, and the setting cannot be read"),
    }
}

fn clock(primary: &dyn Store, secondary: &dyn Store) -> Result<Finding> {
    let skews = [primary, secondary].map(|store| Some((store.clock_skew()?, store.url(""))));
    let Some((skew, url)) = skews.into_iter().flatten().max_by_key(|(skew, _)| skew.abs()) else {
        return skipped("no store has told its time");
    };
    if skew.abs() < WARNING_SKEW {
        return ok("within a minute of the stores'");
    }
    let side = if skew > TimeDelta::zero() { "behind" } else { "ahead of" };
    let amount = count(((skew.num_seconds().abs() + 30) / 60) as usize, "minute");
    let status = if skew.abs() < MAX_CLOCK_SKEW { Status::Warning } else { Status::Failed };
    Ok((status, format!("this machine's clock is {amount} {side} that of {url}; set it by NTP")))
}

fn early_deletion(policy: &Policy, min_days: u32, index: &Index) -> Result<Finding> {
    match policy.churn_warning(min_days, retention::usual_interval(index.backups())) {
        Some(churn) => warning(churn),
        None if !policy.has_rules() => ok("no rule is set, so every backup stays"),
        None if min_days == 0 => ok("there is no minimum storage duration to outlast"),
        None => ok(format!("backups outlast the minimum storage duration of {min_days} days")),
    }
}
