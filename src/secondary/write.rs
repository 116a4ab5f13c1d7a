//! Writes an archive from a worker thread into a store, and hashes it on the way.

use std::io::{self, Write};

use anyhow::Result;

use super::{Secondary, keys};
use crate::{
    entry::{Entry, Sha256},
    error::into_io,
    pipeline::blocking::Worker,
    sha256::Hasher,
    store::{Condition, Upload, Uploaded},
};

const BUFFER_BYTES: usize = 1 << 20;

pub(crate) struct Uploader {
    upload: Box<dyn Upload>,
    worker: Worker,
    buffer: Vec<u8>,
    hasher: Hasher,
    size: u64,
}

/// An archive that has been written, and is not yet visible.
pub(crate) struct Written {
    upload: Box<dyn Upload>,
    pub size: u64,
    pub sha256: Sha256,
}

impl Uploader {
    pub fn new(upload: Box<dyn Upload>, worker: Worker) -> Self {
        Self { upload, worker, buffer: Vec::new(), hasher: Hasher::new(), size: 0 }
    }

    pub fn close(mut self) -> Result<Written> {
        self.flush()?;
        let sha256 = Sha256(self.hasher.finish());
        Ok(Written { upload: self.upload, size: self.size, sha256 })
    }
}

impl Written {
    /// Makes the archive visible. `None` if its key was taken meanwhile.
    pub async fn publish(self) -> Result<Option<Uploaded>> {
        self.upload.finish().await
    }
}

impl Write for Uploader {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(BUFFER_BYTES - self.buffer.len())];
        self.buffer.reserve_exact(BUFFER_BYTES - self.buffer.len());
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() == BUFFER_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let buffer = std::mem::take(&mut self.buffer);
        self.hasher.update(&buffer);
        self.size += buffer.len() as u64;
        self.worker.wait(self.upload.write(buffer.into())).map_err(into_io)
    }
}

impl Secondary {
    /// Stores an entry beside its archive. One that is already there stays.
    pub(crate) async fn put_sidecar(&self, entry: &Entry) -> Result<()> {
        let body = serde_json::to_vec_pretty(entry)?.into();
        self.store.put(&keys::sidecar(&entry.key), body, Condition::Absent).await.map(drop)
    }
}
