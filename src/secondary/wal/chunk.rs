//! A WAL chunk: magic, two lengths, a JSON header, the body, and the SHA-256 of all that.
//!
//! The header is never encrypted. The body is the WAL in zstd, inside age where backups are.

use std::{io::Write, ops::Range, sync::Arc};

use anyhow::Result;
use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use sha2::Digest;

use super::header::Header;
use crate::{
    archive::encryption::{Identities, Recipients},
    entry::Sha256,
    error::{damaged, from_decoder},
    pipeline::{
        blocking::Worker,
        chunks::{self, Chunks, Cursor},
    },
    store::{Download, Store},
};

const MAGIC: &[u8; 8] = b"ZPGWAL01";
const PREAMBLE: usize = MAGIC.len() + 4 + 4;
const HASH: usize = 32;
/// A header names each commit that ends in its chunk, and a manifest holds fewer than this fits.
const MAX_HEADER_BYTES: usize = 16 << 20;

/// A chunk, or what is wrong where it should be.
pub(crate) type Slot = Result<Chunk, String>;

#[derive(Clone)]
pub(crate) struct Chunk {
    pub header: Header,
    pub hash: Sha256,
    stored: Stored,
    /// Where the body lies in the stored bytes.
    body: Range<usize>,
}

#[derive(Clone)]
enum Stored {
    InMemory(Bytes),
    /// The chunk is too large to hold, and is downloaded again when its WAL is read.
    InStore(Arc<dyn Store>, String),
}

impl Chunk {
    /// `header` is the previous chunk's with this one's changes, so it knows the window's keys.
    pub fn build(header: Header, wal: &[u8], recipients: &Recipients) -> Result<Self> {
        let header = header.encrypted_as(recipients.encryption());
        let mut body = Vec::new();
        let mut sealed = recipients.encrypt(Box::new(&mut body))?;
        sealed.write_all(&zstd::bulk::compress(wal, 3)?)?;
        sealed.finish()?;
        let json = serde_json::to_vec(&header)?;
        let lengths =
            [u32::try_from(json.len())?, u32::try_from(body.len())?].map(u32::to_le_bytes);
        let mut stored = [MAGIC, lengths.as_flattened(), &json, &body].concat();
        let (hash, body) = (Sha256::of(&stored), PREAMBLE + json.len()..stored.len());
        stored.extend(hash.0);
        Ok(Self { header, hash, stored: Stored::InMemory(stored.into()), body })
    }

    /// Takes one chunk off the front of `bytes`. A damaged one is taken off too, as far as its
    /// lengths tell, so that the rest of a pack stays readable.
    pub fn take(bytes: &mut Bytes) -> Slot {
        let body = body_range(bytes).ok_or("is cut short")?;
        let stored = bytes.split_to(bytes.len().min(body.end + HASH));
        let (covered, recorded) = stored.split_at_checked(body.end).ok_or("is cut short")?;
        let hash = Sha256::of(covered);
        let header = check(&stored, hash, recorded)?;
        Ok(Self { header, hash, stored: Stored::InMemory(stored), body })
    }

    /// Checks the one chunk that the object `key` holds, without keeping its body.
    pub async fn stream(store: Arc<dyn Store>, key: String, download: Download) -> Result<Slot> {
        let Download { size, body: mut pieces } = download;
        let (mut start, mut recorded) = (Vec::new(), Vec::new());
        let (mut hasher, mut to_hash) = (sha2::Sha256::new(), size.saturating_sub(HASH as u64));
        while let Some(piece) = pieces.try_next().await? {
            let (covered, rest) = piece.split_at(to_hash.min(piece.len() as u64) as usize);
            hasher.update(covered);
            to_hash -= covered.len() as u64;
            recorded.extend(rest);
            match body_range(&start) {
                Some(body) if (body.end + HASH) as u64 != size => break,
                Some(body) if start.len() >= body.start.min(MAX_HEADER_BYTES) => {}
                _ => start.extend(&piece),
            }
        }
        let Some(body) = body_range(&start).filter(|body| (body.end + HASH) as u64 == size) else {
            return Ok(Err(format!("has {size} bytes, which is not the length that it names")));
        };
        let (hash, stored) = (Sha256(hasher.finalize().into()), Stored::InStore(store, key));
        Ok(check(&start, hash, &recorded).map(|header| Self { header, hash, stored, body }))
    }

    /// The stored bytes, so that a pack can hold them unchanged. `None` for a very large chunk.
    pub fn bytes(&self) -> Option<&Bytes> {
        match &self.stored {
            Stored::InMemory(bytes) => Some(bytes),
            Stored::InStore(..) => None,
        }
    }

    /// Whether this chunk was written as the next after `before`, in one window.
    pub fn follows(&self, before: &Self) -> bool {
        self.header.previous == Some(before.hash) && self.header.start_lsn == before.header.end_lsn
    }

    /// The WAL from `start_lsn` up to `end_lsn`, in pieces.
    pub fn read_wal(&self, worker: &Worker, keys: &Identities) -> Result<Chunks> {
        match &self.stored {
            Stored::InMemory(bytes) => {
                self.unpack(Box::new(std::iter::once(Ok(bytes.slice(self.body.clone())))), keys)
            }
            Stored::InStore(store, key) => {
                let object = worker.chunks(worker.wait(store.download(key))?.body);
                self.unpack(slice(object, self.body.start as u64..self.body.end as u64), keys)
            }
        }
    }

    /// All the WAL of a chunk that is in memory.
    #[cfg(any(test, fuzzing))]
    pub fn wal(&self, keys: &Identities) -> Result<Bytes> {
        let body = self.bytes().map(|bytes| Ok(bytes.slice(self.body.clone())));
        let pieces = self.unpack(Box::new(body.into_iter()), keys)?;
        Ok(pieces.collect::<Result<Vec<_>>>()?.concat().into())
    }

    fn unpack(&self, mut body: Chunks, keys: &Identities) -> Result<Chunks> {
        if self.header.encrypted {
            body = keys.decrypt(body)?;
        }
        let decoder = zstd::Decoder::new(Cursor::new(body))?;
        let mut wal = chunks::from_reader(decoder, |error| from_decoder("zstd", error));
        let number = self.header.number;
        let mut expected = Some(self.header.end_lsn.0 - self.header.start_lsn.0);
        Ok(Box::new(std::iter::from_fn(move || {
            let left = expected.take()?;
            match wal.next() {
                None if left == 0 => None,
                Some(Ok(piece)) if piece.len() as u64 <= left => {
                    expected = Some(left - piece.len() as u64);
                    Some(Ok(piece))
                }
                Some(Err(error)) => Some(Err(error.context(format!("WAL chunk {number}")))),
                _ => Some(Err(damaged!("WAL chunk {number} does not decompress to its length"))),
            }
        })))
    }
}

/// The bytes of `pieces` that lie in `range`.
pub(crate) fn slice(pieces: Chunks, range: Range<u64>) -> Chunks {
    let mut offset = 0;
    let mut cut = move |piece: Bytes| {
        let within = |at: u64| at.saturating_sub(offset).min(piece.len() as u64) as usize;
        let wanted = piece.slice(within(range.start)..within(range.end));
        offset += piece.len() as u64;
        wanted
    };
    let pieces = pieces.map(move |piece| piece.map(&mut cut));
    Box::new(pieces.filter(|piece| !piece.as_ref().is_ok_and(Bytes::is_empty)))
}

/// Where the body lies, by the lengths at the start of a chunk.
fn body_range(start: &[u8]) -> Option<Range<usize>> {
    let mut lengths = start.get(MAGIC.len()..PREAMBLE)?;
    let body_at = PREAMBLE + lengths.get_u32_le() as usize;
    Some(body_at..body_at + lengths.get_u32_le() as usize)
}

/// The header of a chunk that begins with `start`, and whose bytes have the given `hash`.
fn check(start: &[u8], hash: Sha256, recorded: &[u8]) -> Result<Header, String> {
    if recorded.len() < HASH {
        return Err("is cut short".into());
    }
    if hash.0 != recorded {
        return Err("fails its SHA-256".into());
    }
    if !start.starts_with(MAGIC) {
        return Err("has an unknown format; upgrade archiver".into());
    }
    let json = body_range(start).and_then(|body| start.get(PREAMBLE..body.start));
    let header: Header = serde_json::from_slice(json.ok_or("has a header over 16 MiB")?)
        .map_err(|error| format!("has a broken header: {error}"))?;
    if header.is_possible() { Ok(header) } else { Err("has an impossible header".into()) }
}
