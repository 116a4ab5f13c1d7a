//! Builds a commit's archive by the chosen method, and uploads it.

mod datadir;
mod source;

use anyhow::{Context, Result};

use self::{datadir::Restored, source::Source};
use super::Backup;
use crate::{
    archive::{format::Format, inspect::Findings, writer::Packing},
    engine::Engine,
    entry::{Codec, Entry, Method},
    pipeline::blocking,
    primary::manifest::Manifest,
    secondary::{keys, write::Written},
    store::{Upload, UploadPlan},
};

/// Stores the archive and returns its entry. `None` if another run took the key first.
pub(super) async fn build(
    backup: Backup<'_>,
    manifest: &Manifest,
    is_taken: impl Fn(&str) -> bool,
) -> Result<Option<Entry>> {
    let Backup { secondary, options, .. } = backup;
    tracing::debug!("backing up commit {} from {}", manifest.commit.commit_seq, manifest.snapshot);
    let build = Build { backup, manifest, is_taken };
    let Built { codec, method, findings, written } = match options.method {
        Method::Stream => build.stream().await?,
        Method::Datadir => build.via_datadir(None).await?,
        Method::Checkpoint => build.via_datadir(Some(Engine::find(&options.engine).await?)).await?,
    };

    let (size, sha256) = (written.size, written.sha256);
    let Some(uploaded) = written.publish().await? else { return Ok(None) };
    findings.unchecked.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut entry =
        Entry::new(uploaded.key, manifest.commit.clone(), codec, size, secondary.clock.now());
    findings.record(&mut entry);
    entry.sha256 = Some(sha256);
    entry.method = Some(method);
    entry.recipients = options.encrypt_to.encryption().0.filter(|names| !names.is_empty());
    entry.storage_class = uploaded.storage_class;
    entry.locked_until = uploaded.locked_until.map(Into::into);
    Ok(Some(entry))
}

struct Build<'a, F> {
    backup: Backup<'a>,
    manifest: &'a Manifest,
    is_taken: F,
}

/// An archive that is uploaded, and not yet published.
struct Built {
    codec: Codec,
    method: Method,
    findings: Findings,
    written: Written,
}

impl<F: Fn(&str) -> bool> Build<'_, F> {
    async fn stream(&self) -> Result<Built> {
        let source = Source::open(self.backup, self.manifest).await?;
        let wal_bytes: u64 = self.manifest.segments.iter().map(|segment| segment.size()).sum();
        // zeropg chose the snapshot's codec by sampling the same tables.
        let codec = Format::of_key(&self.manifest.snapshot).codec;
        let is_inflated = codec == Codec::Gzip && self.backup.options.codec == Some(Codec::None);
        let growth = if is_inflated { 8 } else { 1 };
        let size = source.snapshot_size().saturating_add(wal_bytes).saturating_mul(growth);
        let (packing, upload) = self.start_upload(codec, size).await?;
        let codec = packing.codec;
        let stream = blocking::run(move |worker| source.stream(&worker, &packing, upload));
        let (findings, written) = stream.await.with_context(|| self.context())?;
        Ok(Built { codec, method: Method::Stream, findings, written })
    }

    /// With an `engine`, the datadir is checkpointed before it is packed.
    async fn via_datadir(&self, engine: Option<Engine>) -> Result<Built> {
        let source = Source::open(self.backup, self.manifest).await?;
        let scratch = self.backup.options.scratch_dir.clone();
        let restore = blocking::run(move |worker| {
            let restored = Restored::new(source, &worker, scratch.as_deref())?;
            match engine {
                Some(engine) => restored.checkpoint(&worker, &engine),
                None => Ok(restored),
            }
        });
        let restored = restore.await.with_context(|| self.context())?;
        let (packing, upload) = self.start_upload(restored.codec, restored.bytes).await?;
        let (codec, method) = (packing.codec, restored.method);
        let pack = blocking::run(move |worker| restored.pack(worker, &packing, upload));
        let (findings, written) = pack.await.with_context(|| self.context())?;
        Ok(Built { codec, method, findings, written })
    }

    /// `codec` is used unless the options name one.
    async fn start_upload(
        &self,
        codec: Codec,
        expected_size: u64,
    ) -> Result<(Packing, Box<dyn Upload>)> {
        let Backup { secondary, options, .. } = self.backup;
        let codec = options.codec.unwrap_or(codec);
        let packing =
            Packing { codec, level: options.level, recipients: options.encrypt_to.clone() };
        let (stem, suffix) = (keys::stem(&self.manifest.commit), packing.format().suffix());
        let unique_key = keys::unique(&stem, &suffix, &secondary.clock);
        let key =
            Some(stem + &suffix).filter(|key| !(self.is_taken)(key)).unwrap_or(unique_key.clone());
        let upload = secondary.store.upload(UploadPlan { key, unique_key, expected_size }).await?;
        Ok((packing, upload))
    }

    fn context(&self) -> String {
        format!("cannot back up {}{}", self.backup.primary.url(), self.manifest.snapshot)
    }
}
