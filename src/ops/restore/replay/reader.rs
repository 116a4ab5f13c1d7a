//! Reads a window's chunks in order, and checks that each is linked to the one before.

use anyhow::Result;
use futures::TryStreamExt;

use crate::{
    archive::encryption::Identities,
    catalog::window::Window,
    pipeline::blocking::Worker,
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

    /// The chunks from the one that holds the start on, each linked to the one before.
    pub fn linked_chunks(
        &self,
        worker: &Worker,
    ) -> impl Iterator<Item = Result<Slot>> + Send + use<> {
        let mut slots = self.chain.read(self.chunks.first_chunk, self.chunks.last_chunk);
        let (worker, window, start) = (worker.clone(), self.window.clone(), self.chunks.lsn);
        let (mut before, mut skipped_problem) = (None::<Chunk>, None);
        let mut next = move || loop {
            let slot = match worker.wait(slots.try_next())? {
                None => return Ok(skipped_problem.take().map(Err)),
                Some(Ok(chunk)) if chunk.header.window != window => Err(format!(
                    "WAL chunk {} is foreign: it is of another history",
                    chunk.header.number
                )),
                Some(slot) => slot,
            };
            // A problem before the start does not matter, unless it turns out to have hidden it.
            let slot = match (&before, slot) {
                (None, Err(problem)) => {
                    skipped_problem.get_or_insert(problem);
                    continue;
                }
                (None, Ok(chunk)) if chunk.header.end_lsn < start => {
                    skipped_problem = None;
                    continue;
                }
                (None, Ok(chunk)) if chunk.header.start_lsn > start => {
                    Err(skipped_problem.take().unwrap_or_else(|| foreign(&chunk)))
                }
                (Some(before), Ok(chunk)) if !chunk.follows(before) => Err(foreign(&chunk)),
                (_, slot) => slot,
            };
            (before, skipped_problem) = (slot.as_ref().ok().cloned(), None);
            return Ok(Some(slot));
        };
        std::iter::from_fn(move || next().transpose())
    }
}
