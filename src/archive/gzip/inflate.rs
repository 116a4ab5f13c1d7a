//! Inflates a gzip stream to its end, and notes where it could be cut.

use anyhow::Result;
use bytes::Bytes;

use super::zlib::{Stop, Stream};
use crate::{
    error::damaged,
    pipeline::chunks::{CHUNK_BYTES, Chunks},
};

/// A piece of inflated data, with what a splice needs to know of it.
#[derive(Clone)]
pub(crate) struct Inflated {
    pub data: Bytes,
    /// The compressed bytes that were read since the piece before.
    pub(super) packed: Vec<Bytes>,
    /// The first cut in this piece.
    pub(super) cut: Option<Cut>,
    /// The last 8 bytes of a member that ends with this piece.
    trailer: Option<u64>,
}

/// Holds each member to the CRC and length in its trailer, on the thread that takes the pieces.
pub(super) fn checked(
    pieces: impl Iterator<Item = Result<Inflated>>,
) -> impl Iterator<Item = Result<Inflated>> {
    let (mut crc, mut length) = (crc32fast::Hasher::new(), 0u32);
    pieces.map(move |piece| {
        let piece = piece?;
        crc.update(&piece.data);
        length = length.wrapping_add(piece.data.len() as u32);
        if let Some(trailer) = piece.trailer {
            let (crc, length) = (std::mem::take(&mut crc).finalize(), std::mem::take(&mut length));
            if trailer != u64::from(length) << 32 | u64::from(crc) {
                return Err(damaged!("broken gzip data: it fails its CRC"));
            }
        }
        Ok(piece)
    })
}

/// A place between two deflate blocks of the first member, counted from the stream's start.
#[derive(Clone, Copy, Default)]
pub(super) struct Cut {
    pub data_bytes: u64,
    pub packed_bits: u64,
}

pub(crate) struct Inflater {
    source: std::iter::Fuse<Chunks>,
    input: Bytes,
    /// `None` between members.
    member: Option<Stream>,
    members: u64,
    read: u64,
    produced: u64,
    /// The last 8 bytes consumed, little-endian.
    tail: u64,
}

impl Inflater {
    pub fn new(source: Chunks) -> Self {
        let source = source.fuse();
        Self {
            source,
            input: Bytes::new(),
            member: None,
            members: 0,
            read: 0,
            produced: 0,
            tail: 0,
        }
    }

    fn piece(&mut self) -> Result<Option<Inflated>> {
        let mut data = Vec::with_capacity(CHUNK_BYTES);
        let (mut packed, mut cut, read_before) = (Vec::new(), None, self.read);
        let mut trailer = None;
        // Input is bounded too, since any amount of it can inflate to nothing.
        while trailer.is_none() && data.len() < data.capacity() && self.read - read_before < 4 << 20
        {
            if self.input.is_empty() {
                let Some(chunk) = self.source.next() else {
                    if self.member.is_some() || self.members == 0 {
                        return Err(damaged!("the gzip data is cut short at {} bytes", self.read));
                    }
                    break;
                };
                self.input = chunk?;
                self.read += self.input.len() as u64;
                packed.push(self.input.clone());
                continue;
            }
            let member = match &mut self.member {
                Some(member) => member,
                none => {
                    self.members += 1;
                    none.insert(Stream::new()?)
                }
            };
            // Each stop costs zlib a copy of its window, so one cut a piece must do.
            let (offered, wants_cut) = (self.input.clone(), cut.is_none() && self.members == 1);
            let stop = member.inflate(&mut self.input, &mut data, wants_cut)?;
            let consumed = &offered[..offered.len() - self.input.len()];
            for byte in &consumed[consumed.len().saturating_sub(8)..] {
                self.tail = self.tail >> 8 | u64::from(*byte) << 56;
            }
            match stop {
                Stop::Boundary { unused_bits } => {
                    let consumed = self.read - self.input.len() as u64;
                    cut = Some(Cut {
                        data_bytes: self.produced + data.len() as u64,
                        packed_bits: consumed * 8 - u64::from(unused_bits),
                    });
                }
                Stop::End => (self.member, trailer) = (None, Some(self.tail)),
                Stop::Inside => {}
            }
        }
        self.produced += data.len() as u64;
        let ended = data.is_empty() && packed.is_empty() && trailer.is_none();
        Ok((!ended).then(|| Inflated { data: data.into(), packed, cut, trailer }))
    }
}

impl Iterator for Inflater {
    type Item = Result<Inflated>;

    fn next(&mut self) -> Option<Self::Item> {
        self.piece().transpose()
    }
}
