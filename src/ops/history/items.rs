//! Opens a window's chunks, and gives their WAL in order.
//!
//! An encrypted chunk takes a key exchange, which for a small commit costs far more than all else.
//! So runs of small ones are opened on several threads.

use std::{iter, thread};

use anyhow::{Result, anyhow};
use bytes::Bytes;

use crate::{
    archive::{encryption::Identities, sink::threads},
    ops::restore::replay::reader::WalReader,
    pipeline::blocking::Worker,
    secondary::wal::{chunk::Slot, header::Header},
};

const MAX_BATCH: usize = 64;
const SMALL_CHUNK_BYTES: usize = 16 << 10;

pub(super) enum Item {
    /// Starts a chunk.
    Header(Box<Header>),
    Wal(Bytes),
    ChunkEnd,
    Problem(String),
}

type Items = Box<dyn Iterator<Item = Result<Item>> + Send>;

pub(super) fn read(worker: &Worker, wal: &WalReader) -> Items {
    let (mut slots, worker, keys) = (wal.linked_chunks(worker), worker.clone(), wal.keys.clone());
    let batches = iter::from_fn(move || {
        let mut batch = vec![slots.next()?];
        while batch.len() < MAX_BATCH
            && batch.last().is_some_and(is_small_and_encrypted)
            && let Some(slot) = slots.next()
        {
            batch.push(slot);
        }
        Some(batch)
    });
    Box::new(batches.flat_map(move |batch| open_all(batch, &worker, &keys)).flatten())
}

fn is_small_and_encrypted(slot: &Result<Slot>) -> bool {
    let Ok(Ok(chunk)) = slot else { return false };
    chunk.header.encrypted && chunk.bytes().is_some_and(|it| it.len() <= SMALL_CHUNK_BYTES)
}

fn open_all(batch: Vec<Result<Slot>>, worker: &Worker, keys: &Identities) -> Vec<Items> {
    let open_each =
        |slots: Vec<_>| slots.into_iter().map(|it| open(it, worker, keys)).collect::<Vec<_>>();
    if batch.len() == 1 {
        return open_each(batch);
    }
    let (share, mut slots) = (batch.len().div_ceil(threads()), batch.into_iter());
    let shares = iter::repeat_with(|| Vec::from_iter(slots.by_ref().take(share)));
    thread::scope(|scope| {
        let spawn = |slots| thread::Builder::new().spawn_scoped(scope, || open_each(slots));
        let running: Vec<_> = shares.take_while(|it| !it.is_empty()).map(spawn).collect();
        let opened = running.into_iter().map(|thread| thread.ok()?.join().ok());
        opened
            .flat_map(|it| it.unwrap_or_else(|| vec![one(Err(anyhow!("a worker thread failed")))]))
            .collect()
    })
}

fn open(slot: Result<Slot>, worker: &Worker, keys: &Identities) -> Items {
    let chunk = match slot {
        Ok(Ok(chunk)) => chunk,
        Ok(Err(problem)) => return one(Ok(Item::Problem(problem))),
        Err(error) => return one(Err(error)),
    };
    match chunk.read_wal(worker, keys) {
        Ok(pieces) => {
            let start = iter::once(Ok(Item::Header(chunk.header.into())));
            Box::new(start.chain(pieces.map(|it| it.map(Item::Wal))).chain([Ok(Item::ChunkEnd)]))
        }
        Err(error) => one(Err(error)),
    }
}

fn one(item: Result<Item>) -> Items {
    Box::new(iter::once(item))
}
