//! Builds a commit's archive by the chosen method, and uploads it.

mod restored;
mod source;

use anyhow::{Context, Result};

use self::{restored::Restored, source::Source};
use super::Backup;
use crate::{
    archive::{format::Format, writer::Packing},
    engine::Engine,
    entry::{Codec, Entry, Method},
    pipeline::blocking,
    primary::manifest::Manifest,
    secondary::keys,
    store::UploadPlan,
};

/// Stores the archive and returns its entry. `None` if another run took the key first.
pub(super) async fn build(
    backup: Backup<'_>,
    manifest: &Manifest,
    is_taken: impl Fn(&str) -> bool,
) -> Result<Option<Entry>> {
    let Backup { primary, secondary, options } = backup;
    tracing::debug!("backing up commit {} from {}", manifest.commit.commit_seq, manifest.snapshot);
    let engine = match options.method {
        Method::Checkpoint => Some(Engine::find(&options.engine).await?),
        Method::Stream | Method::Datadir => None,
    };
    let source = Source::open(backup, manifest).await?;
    let wal_bytes: u64 = manifest.segments.iter().map(|segment| segment.size()).sum();
    let packed_size = source.snapshot_size().saturating_add(wal_bytes);
    let start = async |codec: Codec, expected_size| {
        let codec = options.codec.unwrap_or(codec);
        let packing =
            Packing { codec, level: options.level, recipients: options.encrypt_to.clone() };
        let (stem, suffix) = (keys::stem(&manifest.commit), packing.format().suffix());
        let unique_key = format!("{stem}-{:012x}{suffix}", secondary.clock.random() >> 16);
        let key = Some(stem + &suffix).filter(|key| !is_taken(key)).unwrap_or(unique_key.clone());
        let upload = secondary.store.upload(UploadPlan { key, unique_key, expected_size }).await?;
        anyhow::Ok((packing, upload))
    };

    let in_snapshot = || format!("cannot back up {}", primary.url() + &manifest.snapshot);
    let mut method = options.method;
    let (codec, built) = match method {
        Method::Stream => {
            // zeropg chose the snapshot's codec by sampling the same tables.
            let codec = Format::of_key(&manifest.snapshot).codec;
            let is_inflated = codec == Codec::Gzip && options.codec == Some(Codec::None);
            let growth = if is_inflated { 8 } else { 1 };
            let (packing, upload) = start(codec, packed_size.saturating_mul(growth)).await?;
            (
                packing.codec,
                blocking::run(move |worker| source.stream(&worker, &packing, upload)).await,
            )
        }
        Method::Datadir | Method::Checkpoint => {
            let base = options.scratch_dir.clone();
            let restore = blocking::run(move |worker| {
                let restored = Restored::new(source, &worker, base.as_deref())?;
                match engine {
                    Some(engine) => restored.checkpoint(&worker, &engine),
                    None => Ok(restored),
                }
            });
            let restored = restore.await.with_context(in_snapshot)?;
            method = restored.method;
            let (packing, upload) = start(restored.codec, restored.bytes).await?;
            (
                packing.codec,
                blocking::run(move |worker| restored.pack(worker, &packing, upload)).await,
            )
        }
    };
    let (findings, written) = built.with_context(in_snapshot)?;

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
