//! The steps that get one commit stored, listed and pruned around.

use std::collections::HashSet;

use anyhow::Result;

use super::{Backup, BackupReport, Outcome, build, leftover};
use crate::{
    archive::format::Format,
    catalog::generation::History,
    entry::{Codec, Encryption, Entry, Replacement},
    ops::{
        alarm::Alarm,
        observation::Observation,
        prune::{Prune, PruneOptions},
        transfer::Acquired,
    },
    primary::manifest::Manifest,
    retention::Policy,
    secondary::{index::Index, inventory, keys},
};

/// How a step left the commit's archive.
pub(super) enum Step {
    Done(Outcome, Box<Entry>),
    /// The attempt must start again.
    Stale,
}

pub(super) struct CommitBackup<'a> {
    backup: Backup<'a>,
    manifest: &'a Manifest,
    observation: Observation<'a>,
    /// The change of generation that the commit was when the attempt began.
    replacement: Option<Replacement>,
    /// Whether nothing but an empty secondary speaks for the commit's generation.
    is_first_generation: bool,
    /// A missing index may be a lost one, whose archives the prune must list again.
    is_index_missing: bool,
    /// The keys of the commit's copies that are gone or damaged.
    broken: HashSet<String>,
}

impl<'a> CommitBackup<'a> {
    /// `history` is `index`, or what could be recovered of it.
    pub fn new(backup: Backup<'a>, manifest: &'a Manifest, index: &Index, history: &Index) -> Self {
        let now = backup.secondary.clock.now();
        let is_meant = backup.options.auto_accept || manifest.restored_from.is_some();
        let is_first =
            |it: &Entry| it.first_generation && it.generation() == manifest.commit.generation;
        Self {
            observation: Observation::new(backup.primary, manifest.commit.clone(), now, index),
            replacement: History::of(history)
                .replacement_by(manifest)
                .filter(|_| !backup.options.auto_accept),
            is_first_generation: !is_meant && history.backups().iter().all(is_first),
            is_index_missing: !index.exists(),
            broken: HashSet::new(),
            backup,
            manifest,
        }
    }

    /// The commit's listed backup, if it is as this run would store it and its object is there.
    pub async fn find_listed(&mut self, index: &Index) -> Result<Option<Entry>> {
        let Backup { primary, secondary, options } = self.backup;
        for entry in index.copies_of(self.manifest.commit.id()).collect::<Vec<_>>() {
            if !options.is_met_by(entry, self.manifest) {
                if entry.encryption() == Encryption::NONE && !options.encrypt_to.is_empty() {
                    tracing::info!("{entry} is unencrypted, and stays until retention lets it go");
                }
                continue;
            }
            let defect = match entry.damage().filter(|_| entry.is_damaged_in_store()) {
                Some(damage) => Some(damage.into()),
                // A datadir can be repaired without a commit.
                None if entry.damaged.is_some()
                    && primary
                        .source(self.manifest)
                        .was_written_after(entry.observed_at())
                        .await? =>
                {
                    entry.damage().map(Into::into)
                }
                None => inventory::defect(entry, secondary.store.head(&entry.key).await?.as_ref()),
            };
            let Some(defect) = defect else { return Ok(Some(entry.clone())) };
            tracing::warn!("{entry} is damaged: {defect}; backing the commit up again");
            self.broken.insert(entry.key.clone());
        }
        Ok(None)
    }

    /// Gets a whole archive of the commit into the store, with its entry beside it.
    pub async fn store_archive(&mut self, index: &Index) -> Result<Step> {
        let (Backup { primary, secondary, options }, manifest) = (self.backup, self.manifest);
        if let Some(slot) = &options.transfer_slot
            && slot.acquire().await? == Acquired::AfterWaiting
        {
            return Ok(Step::Stale);
        }
        let stem = keys::stem(&manifest.commit);
        let (inventory, ()) =
            tokio::try_join!(secondary.inventory(&stem), secondary.preflight(index))?;
        let known = index.known_keys();
        let is_taken = |key: &str| known.contains(key) || inventory.has_trace_of(key);

        let left =
            leftover::adopt(self.backup, manifest, index, &inventory, &mut self.broken).await?;
        let (outcome, mut entry) = match left {
            Some(entry) => (Outcome::Adopted, entry),
            None => match build::build(self.backup, manifest, is_taken).await {
                Ok(Some(entry)) => (Outcome::Created, entry),
                Ok(None) => return Ok(Step::Stale),
                Err(error) => {
                    return primary.ignore_if_stale(manifest, error).await.map(|()| Step::Stale);
                }
            },
        };
        if entry.commit_id() != manifest.commit.id() {
            // The app wrote on while its datadir was copied, and the archive has that too.
            self.observation =
                Observation::new(primary, entry.commit(), secondary.clock.now(), index);
        }
        self.set_rank_and_lineage(&mut entry);
        secondary.put_sidecar(&entry).await?;
        Ok(Step::Done(outcome, entry.into()))
    }

    /// Lists `entry`. If another archiver has listed the commit meanwhile, that copy stands.
    pub async fn append(&self, index: Index, outcome: Outcome, entry: &Entry) -> Result<Step> {
        let Backup { secondary, options, .. } = self.backup;
        let insert = |index| async move { Ok((self.insert(index, entry).await, ())) };
        let (index, ()) = secondary.update_index(index, insert).await?;
        self.delete_spare_copies(&index, &entry.key).await;
        let is_good =
            |it: &&Entry| !self.broken.contains(&it.key) && options.is_met_by(it, self.manifest);
        Ok(match (index.get(&entry.key), index.copies_of(entry.commit_id()).find(is_good)) {
            (Some(ours), _) => Step::Done(outcome, ours.clone().into()),
            (None, Some(theirs)) => Step::Done(Outcome::Unchanged, theirs.clone().into()),
            (None, None) => Step::Stale,
        })
    }

    pub fn report(&self, outcome: Outcome, entry: Entry) -> BackupReport {
        let Backup { primary, secondary, .. } = self.backup;
        let alarm = entry.unaccepted.as_ref().map(|mark| Alarm::replaced(primary, secondary, mark));
        let report = BackupReport { alarm, ..BackupReport::new(outcome, Some(entry), None) };
        report.log();
        report
    }

    /// Applies retention after a sound backup.
    pub async fn prune(&self, report: &mut BackupReport) {
        let Backup { secondary, options, .. } = self.backup;
        let is_sound = report.backup.as_ref().is_none_or(|entry| entry.damaged.is_none());
        let applies = is_sound && options.retention.has_rules();
        let policy = match (applies, self.is_index_missing) {
            _ if secondary.store.awaits_creation() => return,
            (true, _) => options.retention.clone(),
            // With no rule, a prune only lists again the archives of an index that was lost.
            (false, true) => Policy::default(),
            (false, false) => return,
        };
        let prune = Prune {
            secondary,
            options: &PruneOptions { policy, dry_run: options.dry_run, now: None },
            observation: Some(&self.observation),
            planned: report.backup.is_none().then(|| self.planned_entry()),
        };
        match prune.run().await {
            Ok(pruned) => report.retention = applies.then_some(pruned),
            Err(error) => report.prune_error = Some(error),
        }
    }

    /// Says what a real run would store, and what its prune would then delete.
    pub async fn dry_run(&self, listed: Option<Entry>) -> BackupReport {
        let reason =
            format!("a dry run: commit {} would be backed up", self.manifest.commit.commit_seq);
        let mut report = match listed {
            Some(entry) => BackupReport::new(Outcome::Unchanged, Some(entry), None),
            None => BackupReport::new(Outcome::Skipped, None, Some(reason)),
        };
        let Backup { primary, secondary, .. } = self.backup;
        report.alarm = self.replacement.as_ref().map(|it| Alarm::replaced(primary, secondary, it));
        report.log();
        self.prune(&mut report).await;
        report
    }

    fn set_rank_and_lineage(&self, entry: &mut Entry) {
        self.observation.rank_new(entry);
        entry.restored_from.clone_from(&self.manifest.restored_from);
        entry.unaccepted.clone_from(&self.replacement);
        entry.first_generation = self.is_first_generation;
    }

    /// Stands in for the commit's entry in a dry run.
    fn planned_entry(&self) -> Entry {
        let (commit, encrypt_to) = (self.manifest.commit.clone(), &self.backup.options.encrypt_to);
        let format = Format { codec: Codec::Gzip, encrypted: !encrypt_to.is_empty() };
        let key = keys::stem(&commit) + &format.suffix();
        let mut entry = Entry::new(key, commit, format.codec, 0, self.observation.at);
        entry.recipients = encrypt_to.encryption().0;
        self.set_rank_and_lineage(&mut entry);
        entry
    }

    /// The change to the index. It is made afresh after each lost race.
    async fn insert(&self, mut index: Index, entry: &Entry) -> Index {
        let Backup { secondary, options, .. } = self.backup;
        // Someone may have accepted the generation meanwhile, or another may have come.
        let replacement = match index.exists() && !options.auto_accept {
            true => History::of(&index).replacement_by(self.manifest),
            false => self.replacement.clone(),
        };
        index.insert(std::slice::from_ref(entry), &self.broken, secondary.clock.now());
        self.observation.prefer_copy(&mut index, &entry.key);
        if let Err(error) = self.observation.correct_order(&mut index).await {
            tracing::warn!("listing the backup by its times alone: {error:#}");
        }
        if options.auto_accept {
            index.accept_generation();
        } else if self.observation.is_newest(&index) {
            let copies: Vec<_> =
                index.copies_of(entry.commit_id()).map(|it| it.key.clone()).collect();
            for key in copies {
                index.edit(&key, |copy| copy.unaccepted.clone_from(&replacement));
            }
        }
        index
    }

    /// Deletes the copies that lost their place: ours after a lost race, or a damaged one.
    async fn delete_spare_copies(&self, index: &Index, ours: &str) {
        let tombstoned = index.tombstoned();
        let keys = self.broken.iter().map(String::as_str).chain([ours]);
        for key in keys.filter(|key| tombstoned.contains(key)).collect::<Vec<_>>() {
            if let Err(error) = self.backup.secondary.delete_tombstoned(key).await {
                tracing::warn!("a spare copy stays until a prune deletes it: {error:#}");
            }
        }
    }
}
