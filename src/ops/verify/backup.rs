//! Reads one backup through, with no disk, and records in the index what was found.
//!
//! Only bad bytes count as damage. A store that is down, a wrong key and a backup that was pruned
//! meanwhile say nothing about the backup, and leave its entry as it is.

use anyhow::Result;

use super::{Status, Verdict, VerifyOptions};
use crate::{
    archive::{format::Format, inspect::Findings},
    catalog::Catalog,
    entry::{Damage, Entry, Origin, Sha256},
    error::{self, ErrorKind, damaged},
    pipeline::blocking,
    secondary::{Secondary, index::Index},
};

/// What reading an archive showed.
enum Reading {
    Whole(Box<Findings>, Sha256),
    /// The stored bytes are those that were written, from a database with this damage or none.
    StoredBytesIntact(Option<Damage>),
    Broken(String),
}

pub(super) struct Verifier<'a> {
    secondary: &'a Secondary,
    options: &'a VerifyOptions,
    /// False once a write has failed, so that a read-only run warns once.
    may_write: bool,
}

impl<'a> Verifier<'a> {
    pub fn new(secondary: &'a Secondary, options: &'a VerifyOptions) -> Self {
        Self { secondary, options, may_write: true }
    }

    pub async fn verify_each(&mut self, entries: Vec<&Entry>, catalog: &Catalog) -> Vec<Verdict> {
        let mut results = Vec::new();
        for entry in entries {
            results.push(self.verify(entry.clone(), catalog.is_listed(entry)).await);
        }
        results
    }

    /// `is_listed` is whether the stored index had the entry when the run began.
    async fn verify(&mut self, entry: Entry, is_listed: bool) -> Verdict {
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
        let was_pruned = |index: &Index| match is_listed {
            true => index.exists() && index.get(&entry.key).is_none(),
            false => index.tombstoned().contains(entry.key()),
        };
        match self.secondary.read_index().await {
            Ok(index) if was_pruned(&index) => {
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
        let lacks_key = Format::of_key(&entry.key).encrypted && options.identities.is_empty();
        if lacks_key && entry.sha256.is_some() {
            blocking::run(|worker| stored.consume(&worker, |_| Ok(()))).await?;
            // A mark of damage in the store may have replaced one that the backup was made with.
            let damage = match entry.is_damaged_in_store() {
                true => secondary.read_sidecar(&entry.key).await?.and_then(|it| it.damaged),
                false => entry.damaged.clone(),
            };
            return Ok(Some(Reading::StoredBytesIntact(damage)));
        }
        let (mut findings, sha256, ()) = stored.inspect(&options.identities, ()).await?;
        findings.unchecked = findings.unchecked.or(entry.no_checksum_warning().map(String::from));
        match &findings.description {
            Some(held) if !held.fits(entry) => Err(damaged!(
                "it holds commit {} of generation {} instead",
                held.commit.commit_seq,
                held.commit.generation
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
            (None, Reading::Whole(findings, _)) => match findings.cluster {
                Some(_) => (Status::Sound, findings.unchecked.clone()),
                None => (Status::Unchecked, findings.unchecked.clone()),
            },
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
    pub async fn amend_index<T>(&mut self, amend: impl Fn(&mut Index) -> T) -> Option<T> {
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
                entry.damaged = Some(Damage::new(Origin::Store, reason.clone()));
            }
            Self::StoredBytesIntact(damage) => entry.damaged.clone_from(damage),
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
                    match findings.cluster {
                        Some(_) => entry.checked_later = entry.stored_unchecked().is_some(),
                        None => {
                            entry.postgres_version = Some(findings.postgres_version.clone());
                            entry.unknown_layout = findings.unknown_layout;
                        }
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
