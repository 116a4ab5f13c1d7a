//! Compresses a changed copy of a gzip stream by reusing the original's compressed bytes.
//!
//! What is written is compared with what the original inflated to. While they agree, the original's
//! deflate blocks pass through. At the first difference the stream is closed at the last block
//! boundary with an empty stored block, which realigns it to a byte, and the rest is deflated
//! afresh. The result is one ordinary gzip member, and is right whatever is written.

use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::mpsc,
};

use anyhow::Result;
use bytes::{Buf, Bytes};

use super::{
    ParallelGzip,
    inflate::{Cut, Inflated, checked},
};
use crate::{archive::sink::Sink, pipeline::chunks::Chunks};

/// How many pieces the reader may be ahead of the writer. More means that it is leaving data out.
const MAX_AHEAD: usize = 16;
/// How much is held while waiting for a boundary. zlib's longest blocks inflate to about 4 MB.
const MAX_HELD: u64 = 12 << 20;

/// The pieces of the original that its reader has been given.
pub(crate) struct Original(mpsc::Receiver<Inflated>);

/// Checks the inflated data and passes it on, and shows each piece to a [`Splice`].
pub(crate) fn tap(
    pieces: impl Iterator<Item = Result<Inflated>> + Send + 'static,
) -> (Chunks, Original) {
    let (sender, receiver) = mpsc::sync_channel(MAX_AHEAD);
    let mut sender = Some(sender);
    let data = checked(pieces).map(move |piece| {
        let piece = piece?;
        sender.take_if(|sender| sender.try_send(piece.clone()).is_err());
        Ok(piece.data)
    });
    (Box::new(data), Original(receiver))
}

pub(crate) struct Splice<'a> {
    gzip: ParallelGzip<'a>,
    /// `None` once the streams differ.
    original: Option<Original>,
    /// The original's data that is yet to be compared, and the next cut.
    expected: Bytes,
    next_cut: Option<Cut>,
    /// The last cut that was passed through, and both forms of what follows it.
    passed: Cut,
    data: Queue,
    packed: Queue,
}

impl<'a> Splice<'a> {
    pub fn new(gzip: ParallelGzip<'a>, original: Original) -> Self {
        Self {
            gzip,
            original: Some(original),
            expected: Bytes::new(),
            next_cut: None,
            passed: Cut::default(),
            data: Queue::default(),
            packed: Queue::default(),
        }
    }

    /// How many bytes at the start of `data` are known to match the original.
    fn compare(&mut self, data: &[u8]) -> io::Result<usize> {
        while self.expected.is_empty() {
            self.pass_through()?;
            let piece = self.original.as_ref().and_then(|original| original.0.try_recv().ok());
            let has_room = self.data.length + self.packed.length < MAX_HELD;
            let Some(piece) = piece.filter(|_| has_room) else { return Ok(0) };
            piece.packed.into_iter().for_each(|bytes| self.packed.push(bytes));
            (self.expected, self.next_cut) = (piece.data, piece.cut);
        }
        let count = data.len().min(self.expected.len());
        if data[..count] != self.expected[..count] {
            return Ok(0);
        }
        self.data.push(self.expected.split_to(count));
        Ok(count)
    }

    /// Writes the original's whole bytes up to the next cut, if all data before it has matched.
    fn pass_through(&mut self) -> io::Result<()> {
        let matched = self.passed.data_bytes + self.data.length;
        let Some(cut) = self.next_cut.take_if(|cut| cut.data_bytes <= matched) else {
            return Ok(());
        };
        for data in self.data.take(cut.data_bytes - self.passed.data_bytes) {
            self.gzip.count(&data);
        }
        for packed in self.packed.take(cut.packed_bits / 8 - self.passed.packed_bits / 8) {
            self.gzip.out.write_all(&packed)?;
        }
        self.gzip.started = true;
        self.passed = cut;
        Ok(())
    }

    fn stop_reusing(&mut self) -> io::Result<()> {
        if self.original.take().is_none() {
            return Ok(());
        }
        self.pass_through()?;
        tracing::debug!("reused {} compressed bytes of the snapshot", self.passed.packed_bits / 8);
        let bits = self.passed.packed_bits % 8;
        if let Some(shared) = self.packed.take(1).first().filter(|_| bits > 0) {
            // A stored block starts with three zero bits, which may spill into a second byte.
            let header = [shared[0] & ((1 << bits) - 1), 0];
            self.gzip.out.write_all(&header[..if bits > 5 { 2 } else { 1 }])?;
            self.gzip.out.write_all(&[0, 0, 0xFF, 0xFF])?;
        }
        (self.packed, self.expected) = Default::default();
        std::mem::take(&mut self.data).pieces.iter().try_for_each(|data| self.gzip.write_all(data))
    }
}

impl Write for Splice<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.original.is_some() && !data.is_empty() {
            match self.compare(data)? {
                0 => self.stop_reusing()?,
                matched => return Ok(matched),
            }
        }
        self.gzip.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Splice<'_> {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.stop_reusing()?;
        Box::new(self.gzip).finish()
    }
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Bytes>,
    length: u64,
}

impl Queue {
    fn push(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.length += bytes.len() as u64;
            self.pieces.push_back(bytes);
        }
    }

    /// Removes up to `count` bytes from the front.
    fn take(&mut self, mut count: u64) -> Vec<Bytes> {
        let mut taken = Vec::new();
        while let Some(front) = self.pieces.front_mut().filter(|_| count > 0) {
            let step = count.min(front.len() as u64);
            taken.push(front.split_to(step as usize));
            count -= step;
            self.length -= step;
            self.pieces.pop_front_if(|front| !front.has_remaining());
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::{Compression, read::GzDecoder, write::GzEncoder};

    use super::*;
    use crate::{archive::gzip::Inflater, pipeline::chunks};

    fn gzip(data: &[u8], level: u32) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
        encoder.write_all(data).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn a_wrong_trailer_in_any_member_is_damage() {
        let member = gzip(b"a table's pages", 1);
        let whole = member.repeat(2);
        let read = |packed: &[u8]| {
            tap(Inflater::new(chunks::split(packed, 3))).0.try_for_each(|it| it.map(drop))
        };
        read(&whole).unwrap();
        for at in (member.len() - 8..member.len()).chain(whole.len() - 8..whole.len()) {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            assert!(read(&flipped).is_err(), "byte {at}");
        }
    }

    #[test]
    fn any_edit_of_any_gzip_gives_one_valid_member_and_reuses_the_start() {
        let mut reused = 0;
        for seed in 0..48 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let data: Vec<u8> = (0..900_000).map(|_| rng.u8(..12)).collect();
            let (level, members_meet) = (rng.u32(0..4), rng.usize(..2 * data.len()));
            let mut packed = gzip(&data[..members_meet.min(data.len())], level);
            if let Some(rest) = data.get(members_meet..) {
                packed.extend(gzip(rest, level));
            }
            let mut wanted = data[..rng.usize(..=data.len())].to_vec();
            wanted.extend(std::iter::repeat_n(200, rng.usize(..3)));

            let (source, original) = tap(Inflater::new(chunks::split(&packed, rng.usize(1..9999))));
            let mut out = Vec::new();
            let mut splice = Splice::new(ParallelGzip::new(Box::new(&mut out), 2), original);
            let mut rest = wanted.as_slice();
            for chunk in source {
                let count = chunk.unwrap().len().min(rest.len());
                rest.split_off(..count).unwrap().chunks(7001).for_each(|piece| {
                    splice.write_all(piece).unwrap();
                });
            }
            splice.write_all(rest).unwrap();
            Box::new(splice).finish().unwrap();

            let mut inflated = Vec::new();
            GzDecoder::new(out.as_slice()).read_to_end(&mut inflated).unwrap();
            assert!(inflated == wanted, "seed {seed}");
            reused += usize::from(out.get(..50_000).is_some_and(|start| packed.starts_with(start)));
        }
        assert!(reused >= 16, "only {reused} reused their start");
    }
}
