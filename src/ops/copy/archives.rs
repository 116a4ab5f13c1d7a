//! Moves archives as they are stored, and holds each to its SHA-256 before it becomes visible.

use anyhow::Result;

use super::{Copier, CopyReport, Step};
use crate::{
    archive::format::Format,
    catalog::generation,
    entry::Entry,
    error::{self, ErrorKind},
    pipeline::blocking,
    secondary::keys,
    store::{StoreErrorKind, UploadPlan},
};

impl Copier<'_> {
    /// Returns the entries of the copies. One archive that is damaged or frozen stops no other.
    pub(super) async fn copy_archives(
        &self,
        backups: &[&Entry],
        report: &mut CopyReport,
    ) -> Result<(Vec<Entry>, Step)> {
        let (mut entries, mut step) = (Vec::new(), Step::Done);
        if backups.is_empty() {
            return Ok((entries, step));
        }
        if let Some(slot) = &self.options.transfer_slot {
            slot.acquire().await?;
        }
        self.target.secondary.preflight(&self.target.catalog.index).await?;
        for backup in backups {
            let entry = match self.adopt_leftover(backup).await? {
                Some(entry) => entry,
                None => match self.transfer(backup).await {
                    Ok(Some(entry)) => {
                        report.note_archive(backup, &entry.key);
                        entry
                    }
                    Ok(None) => {
                        step = Step::Stale;
                        continue;
                    }
                    Err(error) => {
                        if self.note_failure(backup, error, report).await? == Step::Stale {
                            step = Step::Stale;
                        }
                        continue;
                    }
                },
            };
            self.target.secondary.put_sidecar(&entry).await?;
            tracing::info!(key = entry.key, bytes = entry.size_bytes, "copied a backup");
            entries.push(entry);
        }
        Ok((entries, step))
    }

    /// Returns an error that is no fault of this one archive.
    async fn note_failure(
        &self,
        backup: &Entry,
        error: anyhow::Error,
        report: &mut CopyReport,
    ) -> Result<Step> {
        let is_missing = StoreErrorKind::of(&error) == Some(StoreErrorKind::Missing);
        match error::kind(&error) {
            ErrorKind::NotYet => report.note_frozen(&backup.key, &error),
            kind if kind == ErrorKind::Damaged || is_missing => {
                if self.source.secondary.read_index().await?.tombstoned().contains(backup.key()) {
                    return Ok(Step::Stale);
                }
                report.note_failed(&backup.key, format!("{backup} is damaged: {error:#}"));
            }
            _ => return Err(error.context(format!("cannot copy {backup}"))),
        }
        Ok(Step::Done)
    }

    /// `None` if another run took the key first.
    async fn transfer(&self, backup: &Entry) -> Result<Option<Entry>> {
        let stored = self.source.secondary.open_archive(backup).await?;
        let stored = stored.with_progress(&self.options.progress);

        let mut upload = self.target.secondary.store.upload(self.upload_plan(backup)).await?;
        let upload = blocking::run(move |worker| {
            stored.consume(&worker, |mut pieces| {
                pieces.try_for_each(|piece| worker.wait(upload.write(piece?)))
            })?;
            Ok(upload)
        })
        .await?;

        Ok(upload.finish().await?.map(|uploaded| Entry {
            storage_class: uploaded.storage_class,
            locked_until: uploaded.locked_until.map(Into::into),
            ..self.entry_of_copy(backup, uploaded.key)
        }))
    }

    pub(super) fn upload_plan(&self, backup: &Entry) -> UploadPlan {
        let (target, key) = (&self.target, backup.key());
        let (stem, suffix) = (keys::stem(&backup.commit()), Format::of_key(key).suffix());
        let unique_key = keys::unique(&stem, &suffix, &target.secondary.clock);
        let is_free = keys::is_archive(key)
            && !target.objects.inventory.has_trace_of(key)
            && !target.catalog.index.known_keys().contains(key)
            && !target.catalog.index.copied().backups.contains(key);
        let key = if is_free { key.into() } else { unique_key.clone() };
        UploadPlan { key, unique_key, expected_size: backup.size_bytes }
    }

    /// The copy that an interrupted run left with no entry beside it.
    async fn adopt_leftover(&self, backup: &Entry) -> Result<Option<Entry>> {
        let (target, stem) = (self.target.secondary, keys::stem(&backup.commit()));
        for object in &self.target.objects.orphans.undescribed {
            let may_be_it = (object.key == backup.key || object.key.starts_with(&stem))
                && object.size == backup.size_bytes
                && Format::of_key(&object.key) == Format::of_key(&backup.key);
            if !may_be_it {
                continue;
            }
            let mut entry = self.entry_of_copy(backup, object.key.clone());
            let check = async {
                let Some(stored) = target.open_unless_frozen(&entry).await? else {
                    return Ok(None);
                };
                blocking::run(|worker| stored.consume(&worker, |_| Ok(()))).await.map(Some)
            };
            match check.await {
                Ok(Some(_)) => {
                    target.record_storage_state(&mut entry).await?;
                    return Ok(Some(entry));
                }
                Err(error) if error::kind(&error) != ErrorKind::Damaged => return Err(error),
                Ok(None) | Err(_) => {}
            }
        }
        Ok(None)
    }

    /// All that the source's entry says of the backup, and nothing that it says of its own object.
    pub(super) fn entry_of_copy(&self, backup: &Entry, key: String) -> Entry {
        // What the target has accepted in another generation's place must not come into doubt again.
        let index = &self.target.catalog.index;
        let is_accepted = generation::unaccepted(index).is_none()
            && index.backups().iter().any(|it| it.generation() != backup.generation());
        Entry {
            key,
            first_generation: backup.first_generation && !is_accepted,
            copied_at: Some(self.target.secondary.clock.now().into()),
            storage_class: None,
            locked_until: None,
            verified_at: None,
            ..backup.clone()
        }
    }
}
