//! Reads a stored archive, and holds it to its entry's size and SHA-256.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result};

use crate::{
    archive::{
        encryption::{Identities, Locked},
        inspect::Findings,
        reader::{self, Visitor},
    },
    entry::{Entry, Sha256},
    error::{damaged, find},
    pipeline::{
        blocking::{self, Worker},
        chunks::{self, Chunks},
        progress::Progress,
    },
    sha256::Hasher,
    store::Download,
};

/// An archive that is ready to be read.
pub(crate) struct Stored {
    download: Download,
    sha256: Option<Sha256>,
    progress: Progress,
}

impl Stored {
    pub fn new(download: Download, entry: Option<&Entry>) -> Result<Self> {
        if let Some(entry) = entry.filter(|entry| entry.size_bytes != download.size) {
            return Err(damaged!("its size is {} bytes, not {}", download.size, entry.size_bytes));
        }
        let sha256 = entry.and_then(|entry| entry.sha256);
        Ok(Self { download, sha256, progress: Progress::default() })
    }

    pub fn size(&self) -> u64 {
        self.download.size
    }

    pub fn with_progress(self, progress: &Progress) -> Self {
        Self { progress: progress.clone(), ..self }
    }

    /// Checks everything in the archive, and hands its members to `visitor`.
    pub async fn inspect<V: Visitor + Send + 'static>(
        self,
        keys: &Identities,
        mut visitor: V,
    ) -> Result<(Findings, Sha256, V)> {
        let keys = keys.clone();
        blocking::run(move |worker| {
            let read = |stored| reader::read(reader::decode(stored, &keys)?, None, &mut visitor);
            let (findings, sha256) = self.consume(&worker, read)?;
            Ok((findings, sha256, visitor))
        })
        .await
    }

    /// Gives the stored bytes to `consumer`, reads what it leaves, and checks their SHA-256.
    pub fn consume<T>(
        self,
        worker: &Worker,
        consumer: impl FnOnce(Chunks) -> Result<T>,
    ) -> Result<(T, Sha256)> {
        let found = Arc::new(OnceLock::new());
        let body = self.progress.track(worker.chunks(self.download.body), self.download.size);
        let hashed =
            Arc::new(Mutex::new(chunks::read_ahead(hash(body, self.sha256, found.clone()), 1)?));
        let bytes = || {
            let hashed = hashed.clone();
            std::iter::from_fn(move || hashed.lock().unwrap_or_else(PoisonError::into_inner).next())
        };
        let outcome = consumer(Box::new(bytes()));
        // A damaged header looks like a wrong key, and only the hash tells them apart.
        let wrong_key = |error| matches!(find(error), Some(Locked::WrongKey));
        if outcome.as_ref().err().is_none_or(wrong_key) {
            bytes().try_for_each(|chunk| chunk.map(drop))?;
        }
        Ok((outcome?, *found.get().context("the archive was not read to its end")?))
    }
}

/// Passes `body` on, and fails at its end unless it has the `expected` hash.
fn hash(mut body: Chunks, expected: Option<Sha256>, found: Arc<OnceLock<Sha256>>) -> Chunks {
    let mut hasher = Some(Hasher::new());
    Box::new(std::iter::from_fn(move || {
        if let Some(chunk) = body.next() {
            return Some(chunk.inspect(|chunk| hasher.iter_mut().for_each(|it| it.update(chunk))));
        }
        let actual = Sha256(hasher.take()?.finish());
        if let Some(expected) = expected.filter(|expected| *expected != actual) {
            return Some(Err(damaged!("its SHA-256 is {actual}, not {expected}")));
        }
        found.get_or_init(|| actual);
        None
    }))
}
