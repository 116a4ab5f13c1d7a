//! Opens the primary's commit, and hands its files to an archive or to a directory.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use bytes::Bytes;
use futures::stream::BoxStream;

use crate::{
    archive::{
        datadir::{self, unpack::Unpacker},
        encryption::Identities,
        format::Format,
        inspect::Findings,
        overlay::Overlay,
        reader,
        rewrite::rewrite,
        sink::Sink,
        writer::{ArchiveWriter, Packing},
    },
    entry::{Codec, Damage, Origin},
    ops::backup::Backup,
    pipeline::{
        blocking::Worker,
        chunks::{self, Chunks},
        progress::Progress,
    },
    primary::{
        datadir::copy::{Copied, DatadirCopy},
        manifest::Manifest,
        source::{Contents, Snapshots},
    },
    store::Download,
};

pub(super) struct Input {
    files: Files,
    /// Where it is, for messages.
    pub url: String,
    /// What suits its data.
    pub codec: Codec,
    /// About how large its archive will be.
    pub expected_size: u64,
}

enum Files {
    Snapshot(OpenSnapshot),
    Datadir(DatadirCopy),
}

struct OpenSnapshot {
    source: Arc<dyn Snapshots>,
    manifest: Manifest,
    tar: Download,
    wal: BoxStream<'static, Result<Bytes>>,
    progress: Progress,
}

impl Input {
    pub async fn open(backup: Backup<'_>, manifest: &Manifest) -> Result<Self> {
        let (options, manifest) = (backup.options, manifest.clone());
        let progress = options.progress.clone();
        match backup.primary.source(&manifest).contents() {
            Contents::Snapshots(source) => {
                let (wal, tar) = tokio::try_join!(
                    source.wal_after_snapshot(&manifest),
                    source.snapshot(&manifest)
                )?;
                // zeropg chose the snapshot's codec by sampling the same tables.
                let codec = manifest
                    .source
                    .map_or(Format::of_key(&manifest.snapshot).codec, |_| Codec::Gzip);
                let is_inflated = codec == Codec::Gzip && options.codec == Some(Codec::None);
                let wal_bytes = manifest.segments.iter().map(|segment| segment.size()).sum();
                let growth = if is_inflated { 8 } else { 1 };
                Ok(Self {
                    url: source.snapshot_url(&manifest),
                    codec,
                    expected_size: tar.size.saturating_add(wal_bytes).saturating_mul(growth),
                    files: Files::Snapshot(OpenSnapshot { source, manifest, tar, wal, progress }),
                })
            }
            Contents::Datadir(path) => {
                let scratch_dir = options.scratch_dir.clone();
                let copy = DatadirCopy { path, seen: manifest, scratch_dir, progress };
                let (codec, expected_size) = copy.estimate().await?;
                Ok(Self {
                    files: Files::Datadir(copy),
                    url: backup.primary.url(),
                    codec,
                    expected_size,
                })
            }
        }
    }

    /// Writes the archive in one pass.
    pub fn stream(
        self,
        worker: &Worker,
        packing: &Packing,
        out: Box<dyn Sink + '_>,
    ) -> Result<Findings> {
        let snapshot = match self.files {
            Files::Snapshot(snapshot) => snapshot,
            Files::Datadir(copy) => {
                let mut archive = ArchiveWriter::new(packing.wrap(out, None)?);
                let copied = copy.run(worker, &mut archive)?;
                return finish(archive, &copied);
            }
        };
        let (source, no_keys) = (snapshot.source.clone(), Identities::default());
        let (stored, overlay, copied) = snapshot.split(worker)?;
        let read_again = || {
            let tar = worker.wait(source.snapshot(&copied.manifest))?;
            reader::decode(worker.chunks(tar.body), &no_keys)
        };
        let (tar, original) = reader::unpack(stored, &no_keys)?;
        let mut archive = ArchiveWriter::new(packing.wrap(out, original)?);
        rewrite(tar, read_again, overlay, &mut archive)?;
        finish(archive, &copied)
    }

    /// Writes the commit into the empty directory `dir`.
    pub fn unpack(self, worker: &Worker, dir: &Path) -> Result<Copied> {
        let mut unpacker = Unpacker::temporary(dir);
        match self.files {
            Files::Datadir(copy) => {
                let copied = copy.run(worker, &mut unpacker)?;
                unpacker.finish().map(|()| copied)
            }
            Files::Snapshot(snapshot) => {
                let (stored, overlay, copied) = snapshot.split(worker)?;
                reader::read(reader::decode(stored, &Identities::default())?, None, &mut unpacker)?;
                unpacker.finish()?;
                datadir::wal::apply(dir, overlay).map(|()| copied)
            }
        }
    }
}

impl OpenSnapshot {
    fn split(self, worker: &Worker) -> Result<(Chunks, Overlay, Copied)> {
        let Self { manifest, tar, .. } = self;
        let stored = self.progress.track(worker.chunks(tar.body), tar.size);
        let wal = worker.chunks(self.wal);
        let overlay = Overlay::new(manifest.layout, manifest.flush_lsn, manifest.end_lsn(), wal);
        Ok((Box::new(chunks::read_ahead(stored, 1)?), overlay, Copied { manifest, damage: None }))
    }
}

/// Ends an archive that has been given all that was copied.
pub(super) fn finish(
    archive: ArchiveWriter,
    Copied { manifest, damage }: &Copied,
) -> Result<Findings> {
    let findings =
        archive.with_source(manifest.source).finish(&manifest.commit, manifest.end_lsn())?;
    let missing = findings.missing.as_ref().filter(|_| manifest.source.is_some());
    let missing = missing
        .map(|name| format!("Postgres cannot start, since {name} is missing, empty or broken"));
    let reason = damage.clone().or(missing);
    let damage = findings.damage.or(reason.map(|reason| Damage::new(Origin::Source, reason)));
    Ok(Findings { damage, ..findings })
}
