//! The chain's objects, and reading chunks out of them.
//!
//! A chunk is `wal/<number>.chunk`, and a pack of chunks `wal/<last>-<first>.pack`. Names start with
//! the last number held, so one listing from a number on shows whatever holds it or a later one.

use std::sync::Arc;

use anyhow::Result;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use super::chunk::{self, Chunk, Header};
use crate::store::Store;

const DIR: &str = "wal/";
const MAX_PACKED_CHUNKS: u64 = 1 << 16;
const BYTES_IN_FLIGHT: u64 = 32 << 20;

/// A chunk, or what is wrong where it should be.
pub(crate) type Slot = Result<Chunk, String>;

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

    fn parse(key: &str, size: u64) -> Option<Self> {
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

#[derive(Clone)]
pub(crate) struct Chain {
    pub store: Arc<dyn Store>,
    /// In order, and without overlap.
    pub spans: Vec<Span>,
    /// Objects whose chunks a larger pack holds. The pack is the truth.
    pub shadowed: Vec<Span>,
}

impl Chain {
    /// The objects that hold chunk `from` or a later one.
    pub async fn list(store: &Arc<dyn Store>, from: u64) -> Result<Self> {
        let after = (from > 1).then(|| format!("{DIR}{from:020}"));
        let objects = store.list(DIR, after.as_deref()).await?.objects;
        let mut all: Vec<_> =
            objects.iter().filter_map(|it| Span::parse(&it.key, it.size)).collect();
        all.sort_by_key(|span| (span.first, std::cmp::Reverse(span.last)));
        let mut chain = Self { store: store.clone(), spans: Vec::new(), shadowed: Vec::new() };
        for span in all {
            match chain.spans.last() {
                Some(before) if span.first <= before.last => chain.shadowed.push(span),
                _ => chain.spans.push(span),
            }
        }
        Ok(chain)
    }

    /// The highest number taken, or 0.
    pub fn last(&self) -> u64 {
        self.spans.last().map_or(0, |span| span.last)
    }

    /// One slot for each number in `span`.
    pub async fn load(store: Arc<dyn Store>, span: Span) -> Result<Vec<Slot>> {
        let mut holder = span;
        loop {
            if let Some(object) = store.get(&holder.key(), chunk::MAX_BYTES).await? {
                let (mut bytes, url) = (object.bytes, store.url(&holder.key()));
                let slots = (holder.first..=span.last).map(|number| {
                    let chunk =
                        Chunk::take(&mut bytes).and_then(|chunk| match chunk.header.number {
                            found if found != number => {
                                Err(format!("is foreign: it is chunk {found}"))
                            }
                            _ if number == holder.last && !bytes.is_empty() => {
                                Err("has bytes after its end".into())
                            }
                            _ => Ok(chunk),
                        });
                    chunk.map_err(|why| format!("WAL chunk {number} in {url} {why}"))
                });
                return Ok(slots
                    .collect::<Vec<_>>()
                    .split_off((span.first - holder.first) as usize));
            }
            // It may have been packed since it was listed.
            let now = Self::list(&store, span.first).await?;
            match now.spans.first().filter(|pack| pack.covers(holder) && pack.key() != holder.key())
            {
                Some(pack) => holder = *pack,
                None => {
                    return Ok((span.first..=span.last).map(|it| Err(missing(it, it))).collect());
                }
            }
        }
    }

    /// The chunks from `first` to `last` in order, with one failed slot for each hole.
    pub fn read(&self, first: u64, last: u64) -> BoxStream<'static, Result<Slot>> {
        let wanted = self.spans.iter().filter(|span| span.last >= first && span.first <= last);
        let spans: Vec<_> = wanted.copied().collect();
        let largest = spans.iter().map(|span| span.size).max().unwrap_or(0);
        let in_flight = (BYTES_IN_FLIGHT / largest.max(1)).clamp(1, 16) as usize;
        let after_all = spans.last().map_or(first, |span| span.last + 1);
        let (store, mut next) = (self.store.clone(), first);
        let loads = stream::iter(spans).map(move |span| {
            let hole = (next < span.first).then(|| Err(missing(next, span.first - 1)));
            next = span.last + 1;
            let slots = Self::load(store.clone(), span);
            async move {
                let slots = (span.first..).zip(slots.await?);
                let slots = slots.filter(move |(number, _)| (first..=last).contains(number));
                anyhow::Ok(stream::iter(hole.into_iter().chain(slots.map(|it| it.1)).map(Ok)))
            }
        });
        let end_hole = (after_all <= last).then(|| Ok(Err(missing(after_all, last))));
        loads.buffered(in_flight).try_flatten().chain(stream::iter(end_hole)).boxed()
    }

    /// The latest chunk from `first` to `last` that is whole and is not at odds with the one
    /// before it. What is wrong with those after it is added to `problems`.
    pub async fn latest_sound(
        &self,
        first: u64,
        last: u64,
        problems: &mut Vec<String>,
    ) -> Result<Option<Chunk>> {
        let (mut candidate, mut expected) = (None::<Chunk>, last);
        for span in self.spans.iter().rev().filter(|span| span.first <= last && span.last >= first)
        {
            if span.last < expected {
                if candidate.is_some() {
                    break;
                }
                problems.push(missing(span.last + 1, expected));
            }
            expected = span.first - 1;
            let mut slots = Self::load(self.store.clone(), *span).await?;
            slots.truncate((span.last.min(last) - span.first + 1) as usize);
            for slot in slots.into_iter().rev() {
                match (candidate.take(), slot) {
                    (Some(later), Ok(chunk)) if later.follows(&chunk) => return Ok(Some(later)),
                    (Some(later), Err(_)) => return Ok(Some(later)),
                    (None, Err(problem)) => problems.push(problem),
                    (later, Ok(chunk)) => {
                        problems.extend(later.as_ref().map(foreign));
                        if chunk.header.opens_window() {
                            return Ok(Some(chunk));
                        }
                        candidate = Some(chunk);
                    }
                }
            }
        }
        Ok(candidate)
    }

    /// The first chunks from `first` to `last` that no object holds.
    pub fn hole(&self, first: u64, last: u64) -> Option<String> {
        let mut next = first;
        for span in self.spans.iter().filter(|span| span.last >= first && span.first <= last) {
            if span.first > next {
                return Some(missing(next, span.first - 1));
            }
            next = span.last + 1;
        }
        (next <= last).then(|| missing(next, last))
    }

    /// Where to start reading, from `first` to `last`: `first`, or a later chunk that `is_early`.
    pub async fn seek(
        &self,
        first: u64,
        last: u64,
        is_early: impl Fn(&Header) -> bool,
    ) -> Result<u64> {
        let starts_inside = |span: &&Span| first < span.first && span.first <= last;
        let spans: Vec<_> = self.spans.iter().filter(starts_inside).collect();
        let (mut found, mut rest) = (first, spans.as_slice());
        while !rest.is_empty() {
            let (before, from_middle) = rest.split_at(rest.len() / 2);
            let span = *from_middle[0];
            let slots = Self::load(self.store.clone(), span).await?;
            // An unreadable object counts as too late, which costs time and never skips WAL.
            if matches!(slots.first(), Some(Ok(chunk)) if is_early(&chunk.header)) {
                (found, rest) = (span.first, &from_middle[1..]);
            } else {
                rest = before;
            }
        }
        Ok(found)
    }
}

fn missing(first: u64, last: u64) -> String {
    if first == last {
        format!("WAL chunk {first} is missing")
    } else {
        format!("WAL chunks {first} to {last} are missing")
    }
}

pub(crate) fn foreign(chunk: &Chunk) -> String {
    format!(
        "WAL chunk {} does not follow the one before: one of them is foreign",
        chunk.header.number
    )
}
