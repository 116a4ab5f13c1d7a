//! Writes one gzip member, deflating its pieces on all cores.

use std::{
    collections::VecDeque,
    io::{self, Write},
    thread::{self, JoinHandle},
};

use flate2::{Compress, Compression, FlushCompress};

use crate::archive::sink::{Sink, threads};

const PIECE: usize = 1 << 20;
const WINDOW: usize = 32 << 10;
const HEADER: [u8; 10] = [0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 3];
/// An empty, final block with fixed codes.
const LAST_BLOCK: [u8; 2] = [3, 0];

pub(crate) struct ParallelGzip<'a> {
    pub(super) out: Box<dyn Sink + 'a>,
    /// Whether `out` has the member's header yet.
    pub(super) started: bool,
    level: u32,
    /// The end of the piece before, as a dictionary, and then the piece being filled.
    buffer: Vec<u8>,
    dictionary: usize,
    running: VecDeque<JoinHandle<io::Result<Vec<u8>>>>,
    crc: crc32fast::Hasher,
    length: u64,
}

impl<'a> ParallelGzip<'a> {
    pub fn new(out: Box<dyn Sink + 'a>, level: u32) -> Self {
        Self {
            out,
            started: false,
            level,
            buffer: Vec::new(),
            dictionary: 0,
            running: VecDeque::new(),
            crc: crc32fast::Hasher::new(),
            length: 0,
        }
    }

    /// Counts `data` into the trailer.
    pub(super) fn count(&mut self, data: &[u8]) {
        self.crc.update(data);
        self.length += data.len() as u64;
    }

    fn start_piece(&mut self) -> io::Result<()> {
        self.collect(threads())?;
        let mut next = Vec::with_capacity(PIECE);
        next.extend(&self.buffer[self.buffer.len().saturating_sub(WINDOW)..]);
        let dictionary = std::mem::replace(&mut self.dictionary, next.len());
        let buffer = std::mem::replace(&mut self.buffer, next);
        let level = self.level;
        let piece = move || deflate(&buffer[..dictionary], &buffer[dictionary..], level);
        self.running.push_back(thread::Builder::new().spawn(piece)?);
        Ok(())
    }

    /// Writes pieces out, in order, until at most `left` are running.
    fn collect(&mut self, left: usize) -> io::Result<()> {
        if !std::mem::replace(&mut self.started, true) {
            self.out.write_all(&HEADER)?;
        }
        for piece in self.running.drain(..self.running.len().saturating_sub(left)) {
            let packed = piece.join().map_err(|_| io::Error::other("a gzip thread failed"))??;
            self.out.write_all(&packed)?;
        }
        Ok(())
    }
}

/// Deflates `data` into blocks that end on a byte, so that pieces can be joined.
fn deflate(dictionary: &[u8], mut data: &[u8], level: u32) -> io::Result<Vec<u8>> {
    let mut deflater = Compress::new(Compression::new(level), false);
    if !dictionary.is_empty() {
        deflater.set_dictionary(dictionary)?;
    }
    let mut packed = Vec::new();
    loop {
        packed.reserve(data.len() / 2 + 4096);
        let before = deflater.total_in();
        deflater.compress_vec(data, &mut packed, FlushCompress::Sync)?;
        data = &data[(deflater.total_in() - before) as usize..];
        if data.is_empty() && packed.len() < packed.capacity() {
            return Ok(packed);
        }
    }
}

impl Write for ParallelGzip<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let data = &data[..data.len().min(PIECE - self.buffer.len())];
        self.count(data);
        self.buffer.extend_from_slice(data);
        if self.buffer.len() == PIECE {
            self.start_piece()?;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for ParallelGzip<'_> {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.start_piece()?;
        self.collect(0)?;
        self.out.write_all(&LAST_BLOCK)?;
        self.out.write_all(&self.crc.finalize().to_le_bytes())?;
        self.out.write_all(&(self.length as u32).to_le_bytes())?;
        self.out.finish()
    }
}
