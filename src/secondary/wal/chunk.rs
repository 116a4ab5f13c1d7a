//! A WAL chunk: magic, two lengths, a JSON header, the body, and the SHA-256 of all that.
//!
//! The header is never encrypted. The body is the WAL in zstd, inside age where backups are.

use std::io::Write;

use anyhow::Result;
use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use crate::{
    archive::encryption::{Identities, Recipients},
    commit::{Point, Segment},
    entry::Sha256,
    error::damaged,
    postgres::{lsn::Lsn, records::RecordId, wal::WalLayout},
    time::Stamp,
};

const MAGIC: &[u8; 8] = b"ZPGWAL01";
const PREAMBLE: usize = MAGIC.len() + 4 + 4;
const HASH: usize = 32;
/// A chunk holds whole records, and Postgres's largest is just under 1 GiB.
pub(crate) const MAX_BYTES: u64 = 1100 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    pub number: u64,
    /// The hash of the chunk before. A window's first chunk has none.
    pub previous: Option<Sha256>,
    pub window: WindowHeader,
    pub start_lsn: Lsn,
    pub end_lsn: Lsn,
    pub encrypted: bool,
    /// The commits that end in this chunk, as far as the follower saw their ends.
    pub commits: Vec<CommitBoundary>,
    /// The last manifest whose WAL is all in the chain.
    pub reached: Option<Point>,
    pub last_record: Option<Anchor>,
    /// Where in the primary this chunk ends, if it ends with a manifest.
    pub source: Option<Source>,
}

/// How a window began. Every chunk repeats it, so that the last one tells the whole window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WindowHeader {
    pub first_chunk: u64,
    pub generation: String,
    pub start_lsn: Lsn,
    #[serde(flatten)]
    pub layout: WalLayout,
    pub base: FirstBase,
    /// Why the window before could not go on.
    pub gap: Option<String>,
}

/// The commit whose backup a window starts from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FirstBase {
    pub commit_seq: u64,
    pub committed_at: Stamp,
    pub last_record: Option<RecordId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommitBoundary {
    pub commit_seq: u64,
    pub end_lsn: Lsn,
    /// That of the commit's last record, if the follower read it in the same pass.
    pub crc: Option<u32>,
}

/// The chain's last record, by which a follower knows that the primary still has the same history.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Anchor {
    pub start_lsn: Lsn,
    pub crc32: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    pub snapshot: String,
    pub segment: Option<Segment>,
}

#[derive(Debug, Clone)]
pub(crate) struct Chunk {
    pub header: Header,
    pub hash: Sha256,
    /// As stored, so that a pack can hold it unchanged.
    pub stored: Bytes,
    body: Bytes,
}

impl Chunk {
    pub fn build(header: Header, wal: &[u8], recipients: &Recipients) -> Result<Self> {
        let header = Header { encrypted: !recipients.is_empty(), ..header };
        let mut body = Vec::new();
        let mut sealed = recipients.encrypt(Box::new(&mut body))?;
        sealed.write_all(&zstd::bulk::compress(wal, 3)?)?;
        sealed.finish()?;
        let json = serde_json::to_vec(&header)?;
        let lengths =
            [u32::try_from(json.len())?, u32::try_from(body.len())?].map(u32::to_le_bytes);
        let mut stored = [MAGIC, lengths.as_flattened(), &json, &body].concat();
        let hash = Sha256::of(&stored);
        stored.extend(hash.0);
        let stored = Bytes::from(stored);
        let body = stored.slice(PREAMBLE + json.len()..stored.len() - HASH);
        Ok(Self { header, hash, stored, body })
    }

    /// Takes one chunk off the front of `bytes`. A damaged one is taken off too, as far as its
    /// lengths tell, so that the rest of a pack stays readable.
    pub fn take(bytes: &mut Bytes) -> Result<Self, String> {
        let Some(mut lengths) = bytes.get(MAGIC.len()..PREAMBLE) else {
            return Err("is cut short".into());
        };
        let (json, body) = (u64::from(lengths.get_u32_le()), u64::from(lengths.get_u32_le()));
        let length = (PREAMBLE + HASH) as u64 + json + body;
        let stored = bytes.split_to(length.min(bytes.len() as u64) as usize);
        if (stored.len() as u64) < length {
            return Err("is cut short".into());
        }
        let (covered, recorded) = stored.split_at(stored.len() - HASH);
        let hash = Sha256::of(covered);
        if hash.0 != recorded {
            return Err("fails its SHA-256".into());
        }
        if !stored.starts_with(MAGIC) {
            return Err("has an unknown format; upgrade archiver".into());
        }
        let body_at = PREAMBLE + json as usize;
        let header: Header = serde_json::from_slice(&stored[PREAMBLE..body_at])
            .map_err(|error| format!("has a broken header: {error}"))?;
        if !header.is_possible() {
            return Err("has an impossible header".into());
        }
        Ok(Self { header, hash, body: stored.slice(body_at..covered.len()), stored })
    }

    /// Whether this chunk was written as the next after `before`, in one window.
    pub fn follows(&self, before: &Self) -> bool {
        self.header.previous == Some(before.hash) && self.header.start_lsn == before.header.end_lsn
    }

    /// The WAL from `start_lsn` up to `end_lsn`.
    pub fn wal(&self, keys: &Identities) -> Result<Bytes> {
        let mut packed = self.body.clone();
        if self.header.encrypted {
            let pieces = keys.decrypt(Box::new(std::iter::once(Ok(packed))))?;
            packed = pieces.collect::<Result<Vec<_>>>()?.concat().into();
        }
        let length = (self.header.end_lsn.0 - self.header.start_lsn.0) as usize;
        let wal = zstd::bulk::decompress(&packed, length).ok().filter(|wal| wal.len() == length);
        let number = self.header.number;
        wal.map(Bytes::from).ok_or_else(|| damaged!("WAL chunk {number} does not decompress"))
    }
}

impl Header {
    /// What a window's first chunk continues from: nothing, at the window's start.
    pub fn before(window: WindowHeader) -> Self {
        Self {
            number: window.first_chunk - 1,
            previous: None,
            start_lsn: window.start_lsn,
            end_lsn: window.start_lsn,
            window,
            encrypted: false,
            commits: Vec::new(),
            reached: None,
            last_record: None,
            source: None,
        }
    }

    pub fn opens_window(&self) -> bool {
        self.number == self.window.first_chunk
    }

    fn is_possible(&self) -> bool {
        let WalLayout { timeline, file_bytes } = self.window.layout;
        WalLayout::new(timeline, file_bytes).is_some()
            && (1..=self.number).contains(&self.window.first_chunk)
            && self.end_lsn.0.checked_sub(self.start_lsn.0).is_some_and(|size| size <= MAX_BYTES)
            && self.last_record.is_none_or(|record| record.start_lsn < self.end_lsn)
    }
}
