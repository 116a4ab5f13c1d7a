//! Reads a window's chunks in order, and checks that each is linked to the one before.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};

use crate::{
    archive::encryption::Identities,
    catalog::window::Window,
    pipeline::blocking::Worker,
    postgres::lsn::Lsn,
    secondary::{
        index::WalRange,
        wal::{
            chain::{Chain, foreign},
            chunk::{Chunk, Slot},
            header::WindowHeader,
        },
    },
};

/// The part of a window that is read.
#[derive(Clone)]
pub(crate) struct WalReader {
    chain: Chain,
    pub window: WindowHeader,
    pub chunks: WalRange,
    pub keys: Identities,
}

impl WalReader {
    pub fn new(chain: &Chain, window: &Window, chunks: WalRange, keys: &Identities) -> Self {
        Self { chain: chain.clone(), window: window.header.clone(), chunks, keys: keys.clone() }
    }

    pub fn linked_chunks(&self, worker: &Worker) -> LinkedChunks {
        LinkedChunks {
            slots: self.chain.read(self.chunks.first_chunk, self.chunks.last_chunk).boxed(),
            worker: worker.clone(),
            window: self.window.clone(),
            start: self.chunks.lsn,
            previous: None,
        }
    }
}

/// The chunks from the one that holds `start` on, each linked to the one before.
pub(crate) struct LinkedChunks {
    slots: BoxStream<'static, Result<Slot>>,
    worker: Worker,
    window: WindowHeader,
    start: Lsn,
    previous: Option<Chunk>,
}

impl LinkedChunks {
    fn read_slot(&mut self) -> Result<Option<Slot>> {
        Ok(match self.worker.wait(self.slots.try_next())? {
            Some(Ok(chunk)) if chunk.header.window != self.window => {
                let number = chunk.header.number;
                Some(Err(format!("WAL chunk {number} is foreign: it is of another history")))
            }
            slot => slot,
        })
    }

    /// A problem before the start does not matter, unless it turns out to have hidden it.
    fn seek_start(&mut self) -> Result<Option<Slot>> {
        let mut skipped = None;
        while let Some(slot) = self.read_slot()? {
            match slot {
                Err(problem) => skipped = skipped.or(Some(problem)),
                Ok(chunk) if chunk.header.end_lsn < self.start => skipped = None,
                Ok(chunk) if chunk.header.start_lsn > self.start => {
                    return Ok(Some(Err(skipped.unwrap_or_else(|| foreign(&chunk)))));
                }
                Ok(chunk) => return Ok(Some(Ok(chunk))),
            }
        }
        Ok(skipped.map(Err))
    }

    fn read_linked(&mut self) -> Result<Option<Slot>> {
        let slot = match self.previous.take() {
            None => self.seek_start()?,
            Some(previous) => match self.read_slot()? {
                Some(Ok(chunk)) if !chunk.follows(&previous) => Some(Err(foreign(&chunk))),
                slot => slot,
            },
        };
        self.previous = slot.clone().and_then(Result::ok);
        Ok(slot)
    }
}

impl Iterator for LinkedChunks {
    type Item = Result<Slot>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_linked().transpose()
    }
}
