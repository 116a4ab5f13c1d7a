//! Reads backups through, with no disk, and records in the index what was found.
//!
//! Only bad bytes count as damage. A store that is down, a wrong key and a backup that was pruned
//! meanwhile say nothing about the backup, and leave its entry as it is.

pub(crate) mod wal;

use anyhow::{Context, Result, bail};
use serde::Serialize;

use super::{
    select::{self, Select},
    verify::wal::ChainReport,
};
use crate::{
    archive::{encryption::Identities, format::Format, inspect::Findings},
    entry::{Damage, Entry, Origin, Sha256},
    error::{self, ErrorKind, damaged, fault},
    pipeline::{blocking, progress::Progress},
    secondary::{Secondary, index::Index},
    text::count,
};

#[derive(Debug, Clone, Default)]
pub(crate) struct VerifyOptions {
    pub select: Select,
    pub generation: Option<String>,
    /// Every backup, or every one of `generation`, in place of `select`.
    pub all: bool,
    /// Whether frozen archives are thawed, which costs money.
    pub thaw: bool,
    pub identities: Identities,
    pub progress: Progress,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Sound,
    /// It is encrypted and no key was given. Its size and SHA-256 are right.
    StoredBytesOnly,
    Damaged,
    Frozen,
    Thawing,
    Pruned,
    /// It could not be read, through no fault of its own.
    Failed,
}

/// The result for one backup.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Verdict {
    pub key: String,
    pub status: Status,
    /// What is wrong, or what was not checked.
    pub reason: Option<String>,
    pub pages_checked: u64,
    /// Whether the index now holds this result.
    pub recorded: bool,
    pub backup: Entry,
}

#[derive(Debug, Clone, Serialize)]
#[must_use = "a backup may be damaged: call `check`"]
pub(crate) struct VerifyReport {
    /// Newest last.
    pub results: Vec<Verdict>,
    /// The archived WAL, if there is any and no single backup or generation was asked for.
    pub wal: Option<ChainReport>,
}

impl VerifyReport {
    /// Fails unless all that could be read is sound, and that is at least one backup.
    pub fn check(&self) -> Result<()> {
        let backups = self.check_backups();
        match self.wal.as_ref().and_then(|wal| wal.problems.first()) {
            Some(problem) if self.results.iter().all(|it| it.status != Status::Damaged) => {
                Err(damaged!("the archived WAL is damaged: {problem}; backups do not depend on it"))
            }
            _ => backups,
        }
    }

    fn check_backups(&self) -> Result<()> {
        for (status, kind, what) in [
            (Status::Damaged, ErrorKind::Damaged, "is damaged"),
            (Status::Failed, ErrorKind::Failed, "was not checked"),
            (Status::Thawing, ErrorKind::NotYet, "is not ready"),
        ] {
            let mut found = self.results.iter().rev().filter(|it| it.status == status);
            if let Some(Verdict { backup, reason, .. }) = found.next() {
                let more = match found.count() {
                    0 => String::new(),
                    others => format!(" (and {} more)", count(others, "backup")),
                };
                let reason = reason.as_deref().unwrap_or_default();
                let next = match status {
                    Status::Damaged => "; `archiver list` shows the other backups",
                    _ => "",
                };
                return Err(fault(kind, format!("{backup}{more} {what}: {reason}{next}")));
            }
        }
        let was_read = |it: &Verdict| matches!(it.status, Status::Sound | Status::StoredBytesOnly);
        match self.results.last() {
            Some(Verdict { backup, reason, .. }) if !self.results.iter().any(was_read) => {
                bail!("{backup} was not checked: {}", reason.as_deref().unwrap_or_default())
            }
            _ => Ok(()),
        }
    }
}

pub(crate) async fn run(secondary: &Secondary, options: &VerifyOptions) -> Result<VerifyReport> {
    let mut verifier = Verifier { secondary, options, may_write: true };
    let mut results = Vec::new();
    for entry in choose(&select::read_index(secondary).await?, options)? {
        results.push(verifier.verify(entry).await);
    }
    let wants_newest = !options.all && options.select == Select::Newest;
    if wants_newest && results.iter().all(|it| it.status == Status::Pruned) {
        for entry in choose(&select::read_index(secondary).await?, options)? {
            results.push(verifier.verify(entry).await);
        }
    }
    let mut wal = None;
    if options.select == Select::Newest && options.generation.is_none() {
        let chain = wal::verify(secondary, &options.identities).await;
        wal = Some(chain.context("cannot check the archived WAL")?)
            .filter(|chain| chain.chunks > 0 || !chain.problems.is_empty());
    }
    // A run that cannot open the chunks must not clear what one with the key has found.
    if let Some(chain) = wal.as_ref().filter(|it| it.unopened == 0 || it.last_damaged.is_some()) {
        verifier.amend_index(|index| index.set_wal_damage(chain.last_damaged)).await;
    }
    if results.iter().any(|it| it.status == Status::StoredBytesOnly)
        || wal.as_ref().is_some_and(|wal| wal.unopened > 0)
    {
        tracing::warn!(
            "only the stored bytes (size and SHA-256) of what is encrypted were checked; give its \
             key with --identity FILE to check the contents too"
        );
    }
    Ok(VerifyReport { results, wal })
}

fn choose(index: &Index, options: &VerifyOptions) -> Result<Vec<Entry>> {
    let generation = options.generation.as_deref();
    let one = select::choose(index, &options.select, generation)?;
    if !options.all {
        return Ok(vec![one.clone()]);
    }
    let wanted = |entry: &&Entry| generation.is_none_or(|name| name == entry.generation());
    Ok(index.backups().iter().filter(wanted).cloned().collect())
}

/// What reading an archive showed.
enum Reading {
    Whole(Box<Findings>, Sha256),
    /// The stored bytes are those that were written, from a database with this damage or none.
    Sealed(Option<Damage>),
    Broken(String),
}

struct Verifier<'a> {
    secondary: &'a Secondary,
    options: &'a VerifyOptions,
    /// False once a write has failed, so that a read-only run warns once.
    may_write: bool,
}

impl Verifier<'_> {
    async fn verify(&mut self, entry: Entry) -> Verdict {
        let cause = match self.read(&entry).await {
            Ok(Some(reading)) => return self.conclude(entry, &reading).await,
            Ok(None) => return unread(entry, Status::Frozen, "it is frozen; --thaw thaws it"),
            Err(cause) => cause,
        };
        let reason = format!("{cause:#}");
        if error::kind(&cause) == ErrorKind::NotYet {
            return unread(entry, Status::Thawing, &reason);
        }
        // A prune unlists a backup before it deletes it.
        match self.secondary.read_index().await {
            Ok(index) if index.exists() && index.get(&entry.key).is_none() => {
                unread(entry, Status::Pruned, "it was pruned meanwhile")
            }
            Ok(index) if index.exists() && error::kind(&cause) == ErrorKind::Damaged => {
                self.conclude(entry, &Reading::Broken(reason)).await
            }
            _ => unread(entry, Status::Failed, &reason),
        }
    }

    /// `None` if the archive is frozen.
    async fn read(&self, entry: &Entry) -> Result<Option<Reading>> {
        let Self { secondary, options, .. } = *self;
        let stored = match options.thaw {
            true => Some(secondary.open_archive(entry).await?),
            false => secondary.open_unless_frozen(entry).await?,
        };
        let Some(stored) = stored.map(|it| it.with_progress(&options.progress)) else {
            return Ok(None);
        };
        let is_sealed = Format::of_key(&entry.key).encrypted && options.identities.is_empty();
        if is_sealed && entry.sha256.is_some() {
            blocking::run(|worker| stored.consume(&worker, |_| Ok(()))).await?;
            // A mark of damage in the store may have replaced one that the backup was made with.
            let damage = match entry.is_damaged_in_store() {
                true => secondary.read_sidecar(&entry.key).await?.and_then(|it| it.damaged),
                false => entry.damaged.clone(),
            };
            return Ok(Some(Reading::Sealed(damage)));
        }
        let (mut findings, sha256, ()) = stored.inspect(&options.identities, ()).await?;
        findings.unchecked = findings.unchecked.or(entry.unguarded().map(String::from));
        match findings.description.as_ref().map(|it| &it.commit) {
            Some(held) if !entry.may_hold(held) => Err(damaged!(
                "it holds commit {} of generation {} instead",
                held.commit_seq,
                held.generation
            )),
            _ => Ok(Some(Reading::Whole(findings.into(), sha256))),
        }
    }

    async fn conclude(&mut self, mut entry: Entry, reading: &Reading) -> Verdict {
        let now = self.secondary.clock.now();
        let amend = |entry: &mut Entry| {
            reading.amend(entry);
            entry.verified_at = entry.damaged.is_none().then(|| now.into());
        };
        let recorded = self.record(&entry, amend).await;
        amend(&mut entry);
        let (status, reason) = match (entry.damage(), reading) {
            (Some(damage), _) => (Status::Damaged, Some(damage.into())),
            (None, Reading::Whole(findings, _)) => (Status::Sound, findings.unchecked.clone()),
            (None, _) => {
                let reason = "it is encrypted, so only its size and SHA-256 were checked";
                (Status::StoredBytesOnly, Some(reason.into()))
            }
        };
        let pages_checked = match reading {
            Reading::Whole(findings, _) => findings.pages_checked,
            _ => 0,
        };
        Verdict { key: entry.key.clone(), status, reason, pages_checked, recorded, backup: entry }
    }

    async fn record(&mut self, read: &Entry, amend: impl Fn(&mut Entry)) -> bool {
        // zeropg can store another object under a key that it has used before.
        let is_same = |listed: &Entry| listed.created_at == read.created_at;
        let recorded = self.amend_index(|index| {
            let is_listed = index.get(&read.key).is_some_and(is_same);
            if is_listed {
                index.edit(&read.key, &amend);
            }
            is_listed
        });
        recorded.await.unwrap_or(false)
    }

    /// `None` if the index cannot be written.
    async fn amend_index<T>(&mut self, amend: impl Fn(&mut Index) -> T) -> Option<T> {
        if !self.may_write {
            return None;
        }
        let (secondary, amend) = (self.secondary, &amend);
        let decide = |mut index: Index| async move {
            let outcome = amend(&mut index);
            Ok((index, outcome))
        };
        match async { secondary.update_index(secondary.read_index().await?, decide).await }.await {
            Ok((_, outcome)) => Some(outcome),
            Err(error) => {
                tracing::warn!("the results are not recorded in the index: {error:#}");
                self.may_write = false;
                None
            }
        }
    }
}

impl Reading {
    fn amend(&self, entry: &mut Entry) {
        match self {
            Self::Broken(reason) => {
                let (reason, origin) = (reason.clone(), Origin::Store);
                entry.damaged = Some(Damage { origin, reason, file: None, block: None });
            }
            Self::Sealed(damage) => entry.damaged.clone_from(damage),
            Self::Whole(findings, sha256) => match findings.damage.clone() {
                // With no hash to vouch for the object, only a fresh copy can clear the primary.
                Some(damage) if entry.sha256.is_none() => {
                    entry.damaged = Some(Damage { origin: Origin::Store, ..damage });
                }
                Some(damage) => entry.damaged = Some(damage),
                None => {
                    if let Some(held) = findings.description.as_ref().filter(|_| entry.inferred) {
                        entry.identify(&held.commit);
                        findings.record(entry);
                    }
                    entry.damaged.take_if(|damage| damage.origin == Origin::Store);
                    entry.sha256 = Some(*sha256);
                }
            },
        }
    }
}

fn unread(backup: Entry, status: Status, reason: &str) -> Verdict {
    let (key, reason) = (backup.key.clone(), Some(reason.into()));
    Verdict { key, status, reason, pages_checked: 0, recorded: false, backup }
}
