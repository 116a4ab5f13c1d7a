//! The chain's objects, and reading chunks out of them.
//!
//! A chunk is `wal/<number>.chunk`, and a pack of chunks `wal/<last>-<first>.pack`. Names start with
//! the last number held, so one listing from a number on shows whatever holds it or a later one.

use std::{collections::VecDeque, sync::Arc};

use anyhow::{Context, Result};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use super::{
    chunk::{Chunk, Slot},
    header::Header,
};
use crate::{
    secondary::index::WalRange,
    store::{Condition, Meta, Store, StoreErrorKind},
    time::Time,
};

const DIR: &str = "wal/";
const MAX_PACKED_CHUNKS: u64 = 1 << 16;
/// How much is read into memory at once. A larger object is no pack, and is streamed.
const MAX_BUFFERED_BYTES: u64 = 32 << 20;
const CACHED_OBJECTS: usize = 3;

/// One object, and the chunks that it holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub first: u64,
    pub last: u64,
    pub size: u64,
}

impl Span {
    pub fn key(self) -> String {
        match (self.first, self.last) {
            (first, last) if first == last => format!("{DIR}{last:020}.chunk"),
            (first, last) => format!("{DIR}{last:020}-{first:020}.pack"),
        }
    }

    pub fn parse(key: &str, size: u64) -> Option<Self> {
        let numbers = key.strip_prefix(DIR)?.split_once('.')?.0;
        let (last, first) = numbers.split_once('-').unwrap_or((numbers, numbers));
        let span = Self { first: first.parse().ok()?, last: last.parse().ok()?, size };
        let is_possible = (1..=span.last).contains(&span.first)
            && span.last - span.first < MAX_PACKED_CHUNKS
            && span.last < 1 << 62;
        (is_possible && span.key() == key).then_some(span)
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }
}

/// Chunks that no object holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Hole {
    pub first: u64,
    pub last: u64,
}

impl std::fmt::Display for Hole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.first, self.last) {
            (first, last) if first == last => write!(f, "WAL chunk {first} is missing"),
            (first, last) => write!(f, "WAL chunks {first} to {last} are missing"),
        }
    }
}

/// One listing of the chain.
#[derive(Clone)]
pub(crate) struct Chain {
    pub store: Arc<dyn Store>,
    /// In order, and without overlap.
    pub spans: Vec<Span>,
    /// Objects whose chunks a larger pack holds. The pack is the truth.
    pub shadowed: Vec<Span>,
    /// When the last object was written, by the store's clock.
    pub last_modified: Option<Time>,
}

impl Chain {
    /// The objects that hold chunk `from` or a later one.
    pub async fn list(store: &Arc<dyn Store>, from: u64) -> Result<Self> {
        let after = (from > 1).then(|| format!("{DIR}{from:020}"));
        let objects = store.list(DIR, after.as_deref()).await?.objects;
        let parse = |it: &Meta| Some((Span::parse(&it.key, it.size)?, it.modified));
        let mut all: Vec<_> = objects.iter().filter_map(parse).collect();
        all.sort_by_key(|(span, _)| (span.first, std::cmp::Reverse(span.last)));
        let (mut spans, mut shadowed, mut last_modified) = (Vec::<Span>::new(), Vec::new(), None);
        for (span, modified) in all {
            if spans.last().is_some_and(|before| span.first <= before.last) {
                shadowed.push(span);
            } else {
                spans.push(span);
                last_modified = Some(modified);
            }
        }
        Ok(Self { store: store.clone(), spans, shadowed, last_modified })
    }

    /// Stores a new chunk. `None` if its number is taken.
    pub async fn create(store: &Arc<dyn Store>, chunk: &Chunk) -> Result<Option<Span>> {
        let (bytes, number) = (chunk.bytes().context("it is stored already")?, chunk.header.number);
        let span = Span { first: number, last: number, size: bytes.len() as u64 };
        Ok(store.put(&span.key(), bytes.clone(), Condition::Absent).await?.then_some(span))
    }

    /// The objects that hold no chunk of `ranges`. The last object always stays.
    pub fn outside(&self, ranges: &[WalRange]) -> Vec<Span> {
        let is_kept = |span: &Span| {
            span.last >= self.last()
                || ranges
                    .iter()
                    .any(|it| span.last >= it.first_chunk && span.first <= it.last_chunk)
        };
        self.spans.iter().chain(&self.shadowed).copied().filter(|span| !is_kept(span)).collect()
    }

    /// The highest number taken, or 0.
    pub fn last(&self) -> u64 {
        self.spans.last().map_or(0, |span| span.last)
    }

    /// The objects that hold any chunk from `first` to `last`.
    pub fn spans_in(&self, first: u64, last: u64) -> &[Span] {
        let from_first = &self.spans[self.spans.partition_point(|span| span.last < first)..];
        let count = from_first.partition_point(|span| span.first <= last);
        if first <= last { &from_first[..count] } else { &[] }
    }

    /// The last hole among the chunks from `first` to `last`.
    pub fn last_hole(&self, first: u64, last: u64) -> Option<Hole> {
        let mut wanted = last;
        for span in self.spans_in(first, last).iter().rev() {
            if span.last < wanted {
                return Some(Hole { first: span.last + 1, last: wanted });
            }
            wanted = span.first - 1;
        }
        (first <= wanted).then_some(Hole { first, last: wanted })
    }

    /// The chunks from `first` to `last` in order, with one failed slot for each hole.
    pub fn read(&self, first: u64, last: u64) -> BoxStream<'static, Result<Slot>> {
        let spans = self.spans_in(first, last).to_vec();
        let largest = spans.iter().map(|span| span.size).max().unwrap_or(0);
        let in_flight = (MAX_BUFFERED_BYTES / largest.max(1)).clamp(1, 16) as usize;
        let after_all = spans.last().map_or(first, |span| span.last + 1);
        let (store, mut next) = (self.store.clone(), first);
        let loads = stream::iter(spans).map(move |span| {
            let hole = (next < span.first).then(|| missing(next, span.first - 1));
            next = span.last + 1;
            let slots = load(store.clone(), span);
            async move {
                let slots = (span.first..).zip(slots.await?);
                let slots = slots.filter(move |(number, _)| (first..=last).contains(number));
                anyhow::Ok(stream::iter(hole.into_iter().chain(slots.map(|it| it.1)).map(Ok)))
            }
        });
        let end_hole = (after_all <= last).then(|| Ok(missing(after_all, last)));
        loads.buffered(in_flight).try_flatten().chain(stream::iter(end_hole)).boxed()
    }
}

/// Reads single chunks. It keeps the last few objects, since one pack can hold many windows.
pub(crate) struct ChunkReader<'a> {
    pub chain: &'a Chain,
    recent: VecDeque<(Span, Vec<Slot>)>,
}

impl<'a> ChunkReader<'a> {
    pub fn new(chain: &'a Chain) -> Self {
        Self { chain, recent: VecDeque::new() }
    }

    pub async fn get(&mut self, number: u64) -> Result<Slot> {
        let &[span] = self.chain.spans_in(number, number) else {
            return Ok(missing(number, number));
        };
        let cached = self.recent.iter().position(|(cached, _)| *cached == span);
        let object = match cached.and_then(|at| self.recent.remove(at)) {
            Some(object) => object,
            None => (span, load(self.chain.store.clone(), span).await?),
        };
        let slot = object.1[(number - span.first) as usize].clone();
        self.recent.push_front(object);
        self.recent.truncate(CACHED_OBJECTS);
        Ok(slot)
    }

    /// The chunk `number`, unless it is damaged or is not linked to a readable chunk before it.
    pub async fn get_linked(&mut self, number: u64) -> Result<Slot> {
        Ok(match self.get(number).await? {
            Ok(chunk) if !chunk.header.opens_window() => match self.get(number - 1).await? {
                Ok(before) if !chunk.follows(&before) => Err(foreign(&chunk)),
                _ => Ok(chunk),
            },
            slot => slot,
        })
    }

    /// Where to start reading, from `first` to `last`: `first`, or a later chunk that `is_early`.
    pub async fn seek(
        &mut self,
        first: u64,
        last: u64,
        is_early: impl Fn(&Header) -> bool,
    ) -> Result<u64> {
        let (mut found, mut rest) =
            (first, self.chain.spans_in(first, last).get(1..).unwrap_or(&[]));
        while !rest.is_empty() {
            let (before, from_middle) = rest.split_at(rest.len() / 2);
            let middle = from_middle[0].first;
            // An unreadable chunk counts as too late, which costs time and never skips WAL.
            if self.get(middle).await?.is_ok_and(|chunk| is_early(&chunk.header)) {
                (found, rest) = (middle, &from_middle[1..]);
            } else {
                rest = before;
            }
        }
        Ok(found)
    }
}

/// One slot for each number in `span`.
pub(super) async fn load(store: Arc<dyn Store>, span: Span) -> Result<Vec<Slot>> {
    let mut holder = span;
    loop {
        if let Some(slots) = read_object(&store, holder).await? {
            let url = store.url(&holder.key());
            let check = |(number, slot): (u64, Slot)| match slot {
                Ok(chunk) if chunk.header.number == number => Ok(chunk),
                Ok(Chunk { header, .. }) => Err(format!(
                    "WAL chunk {number} in {url} is foreign: it is chunk {}",
                    header.number
                )),
                Err(why) => Err(format!("WAL chunk {number} in {url} {why}")),
            };
            let numbered = (holder.first..=span.last).zip(slots);
            return Ok(numbered.filter(|(number, _)| *number >= span.first).map(check).collect());
        }
        // It may have been packed since it was listed.
        match Chain::list(&store, span.first).await?.spans.first() {
            Some(pack) if pack.covers(holder) && pack.key() != holder.key() => holder = *pack,
            _ => return Ok((span.first..=span.last).map(|it| missing(it, it)).collect()),
        }
    }
}

/// `None` if the object is gone.
async fn read_object(store: &Arc<dyn Store>, span: Span) -> Result<Option<Vec<Slot>>> {
    let count = (span.last - span.first + 1) as usize;
    if span.size <= MAX_BUFFERED_BYTES {
        let Some(object) = store.get(&span.key(), MAX_BUFFERED_BYTES).await? else {
            return Ok(None);
        };
        let mut bytes = object.bytes;
        let mut slots: Vec<_> = (0..count).map(|_| Chunk::take(&mut bytes)).collect();
        if !bytes.is_empty() && slots[count - 1].is_ok() {
            slots[count - 1] = Err("has bytes after its end".into());
        }
        return Ok(Some(slots));
    }
    if count > 1 {
        let limit = MAX_BUFFERED_BYTES >> 20;
        return Ok(Some(vec![Err(format!("is in a pack over the limit of {limit} MiB")); count]));
    }
    match store.download(&span.key()).await {
        Ok(download) => Ok(Some(vec![Chunk::stream(store.clone(), span.key(), download).await?])),
        Err(error) if StoreErrorKind::of(&error) == Some(StoreErrorKind::Missing) => Ok(None),
        Err(error) => Err(error),
    }
}

fn missing(first: u64, last: u64) -> Slot {
    Err(Hole { first, last }.to_string())
}

pub(crate) fn foreign(chunk: &Chunk) -> String {
    let number = chunk.header.number;
    format!("WAL chunk {number} does not follow the one before: one of them is foreign")
}
