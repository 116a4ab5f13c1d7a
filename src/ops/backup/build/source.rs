//! A commit's objects in the primary, and the method that needs nothing else.

use anyhow::Result;

use crate::{
    archive::{
        encryption::Identities,
        inspect::Findings,
        overlay::Overlay,
        reader,
        rewrite::rewrite,
        writer::{ArchiveWriter, Packing},
    },
    ops::backup::Backup,
    pipeline::{
        blocking::Worker,
        chunks::{self, Chunks},
        progress::Progress,
    },
    primary::{Primary, manifest::Manifest},
    secondary::write::{Uploader, Written},
    store::{Download, Upload},
};

/// A commit's objects, opened.
pub(super) struct Source {
    primary: Primary,
    manifest: Manifest,
    snapshot: Download,
    wal: futures::stream::BoxStream<'static, Result<bytes::Bytes>>,
    progress: Progress,
}

impl Source {
    pub async fn open(backup: Backup<'_>, manifest: &Manifest) -> Result<Self> {
        let source = &backup.primary.source;
        let (wal, snapshot) =
            tokio::try_join!(source.wal_after_snapshot(manifest), source.snapshot(manifest))?;
        let (primary, progress) = (backup.primary.clone(), backup.options.progress.clone());
        Ok(Self { primary, manifest: manifest.clone(), snapshot, wal, progress })
    }

    pub fn snapshot_size(&self) -> u64 {
        self.snapshot.size
    }

    pub fn split(self, worker: &Worker) -> Result<(Chunks, Overlay, Manifest)> {
        let Self { manifest, snapshot, .. } = self;
        let stored = self.progress.track(worker.chunks(snapshot.body), snapshot.size);
        let wal = worker.chunks(self.wal);
        let overlay = Overlay::new(manifest.layout, manifest.flush_lsn, manifest.end_lsn(), wal);
        Ok((Box::new(chunks::read_ahead(stored, 1)?), overlay, manifest))
    }

    pub fn stream(
        self,
        worker: &Worker,
        packing: &Packing,
        upload: Box<dyn Upload>,
    ) -> Result<(Findings, Written)> {
        let (source, no_keys) = (self.primary.source.clone(), Identities::default());
        let (stored, overlay, manifest) = self.split(worker)?;
        let read_again = || {
            let snapshot = worker.wait(source.snapshot(&manifest))?;
            reader::decode(worker.chunks(snapshot.body), &no_keys)
        };
        let (tar, original) = reader::unpack(stored, &no_keys)?;
        let mut uploader = Uploader::new(upload, worker.clone());
        let mut archive = ArchiveWriter::new(packing.wrap(Box::new(&mut uploader), original)?);
        rewrite(tar, read_again, overlay, &mut archive)?;
        Ok((archive.finish(&manifest.commit, manifest.end_lsn())?, uploader.close()?))
    }
}
