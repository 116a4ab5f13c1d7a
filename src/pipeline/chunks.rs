//! Byte streams as iterators of shared buffers, so that pipeline stages copy nothing.

use std::{
    io::{self, Read},
    sync::mpsc,
    thread,
};

use anyhow::{Result, anyhow};
use bytes::{Buf, Bytes};

use crate::error::into_io;

/// Small enough to stay in a core's cache between stages.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;

/// A blocking stream of bytes. Nothing may be read after an error.
pub(crate) type Chunks = Box<dyn Iterator<Item = Result<Bytes>> + Send>;

/// Runs `items` on a thread of its own, at most `depth` items ahead of the caller.
pub(crate) fn read_ahead<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
    depth: usize,
) -> Result<impl Iterator<Item = Result<T>> + Send> {
    let (sender, receiver) = mpsc::sync_channel(depth);
    let mut producer = Some(thread::Builder::new().spawn(move || {
        for item in items {
            let failed = item.is_err();
            if sender.send(item).is_err() || failed {
                break;
            }
        }
    })?);
    Ok(std::iter::from_fn(move || {
        // A producer that panicked must not pass for the end of the stream.
        receiver.recv().ok().or_else(|| {
            let panicked = producer.take()?.join().is_err();
            panicked.then(|| Err(anyhow!("a worker thread failed")))
        })
    }))
}

pub(crate) fn from_reader(
    mut reader: impl Read + Send + 'static,
    explain: impl Fn(io::Error) -> anyhow::Error + Send + 'static,
) -> Chunks {
    Box::new(std::iter::from_fn(move || {
        read_chunk(&mut reader, CHUNK_BYTES).map_err(&explain).transpose()
    }))
}

/// The next `size` bytes, or fewer at the end, or `None` after it.
pub(crate) fn read_chunk(reader: &mut impl Read, size: usize) -> io::Result<Option<Bytes>> {
    let mut buffer = Vec::with_capacity(size);
    reader.take(size as u64).read_to_end(&mut buffer)?;
    Ok((!buffer.is_empty()).then(|| buffer.into()))
}

/// Reads a stream in pieces of the caller's choosing.
pub(crate) struct Cursor {
    chunks: std::iter::Fuse<Chunks>,
    current: Bytes,
}

impl Cursor {
    pub fn new(chunks: Chunks) -> Self {
        Self { chunks: chunks.fuse(), current: Bytes::new() }
    }

    /// Between one and `limit` bytes, or `None` at the end.
    pub fn read_up_to(&mut self, limit: u64) -> Result<Option<Bytes>> {
        while self.current.is_empty() {
            match self.chunks.next() {
                Some(chunk) => self.current = chunk?,
                None => return Ok(None),
            }
        }
        let count = limit.min(self.current.len() as u64) as usize;
        Ok(Some(self.current.split_to(count)))
    }

    /// Fills `buffer`, and returns how much of it there was data for.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let Some(mut piece) = self.read_up_to((buffer.len() - filled) as u64)? else { break };
            let end = filled + piece.len();
            piece.copy_to_slice(&mut buffer[filled..end]);
            filled = end;
        }
        Ok(filled)
    }
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(buffer).map_err(into_io)
    }
}

/// `bytes` as a stream of pieces of `size`.
#[cfg(test)]
pub(crate) fn split(bytes: &[u8], size: usize) -> Chunks {
    let pieces: Vec<_> = bytes.chunks(size).map(Bytes::copy_from_slice).collect();
    Box::new(pieces.into_iter().map(Ok))
}
