//! Sorts the versions of the WAL objects into chains.
//!
//! A follower that finds its chunks gone uses their numbers again. So a chain ends where a sound
//! chunk comes in the place of deleted ones, and differs from them or does not lead to them. The
//! order of writing alone shows nothing, since sync tools upload in any order.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::versions::Original;
use crate::{
    error::{self, ErrorKind},
    secondary::wal::{chain::Span, chunk::Chunk},
    store::{ObjectHistory, Store},
    time::Time,
};

/// Twice what the follower writes in one chunk.
const MAX_OBJECT_BYTES: u64 = 256 << 20;

type Held<'a> = (Span, Original<'a>);

#[derive(Clone, Default)]
pub(super) struct StoredChain<'a> {
    /// By key, which is the order of their last chunks.
    objects: BTreeMap<&'a str, Held<'a>>,
    /// The keys of the objects that it took over from the chain before.
    inherited: HashSet<&'a str>,
    /// When the next chain began.
    pub ended_at: Time,
}

/// What a write means for the chain that was there.
enum Arrival {
    /// It is added, unless the chain has that key.
    Joins,
    ReplacesJunk,
    /// It is an earlier chunk of this chain, which so parted from the one before sooner than it seemed.
    ReplacesInherited,
    BeginsChain,
}

enum Contents {
    Chunk(Box<Chunk>),
    TooLargeToRead,
    Junk,
}

/// The chains that were replaced, oldest first, and the present one.
pub(super) async fn split<'a>(
    store: &dyn Store,
    histories: &'a [ObjectHistory],
) -> Result<(Vec<StoredChain<'a>>, StoredChain<'a>)> {
    let mut writes = Vec::new();
    for history in histories {
        let Some(span) = Span::parse(&history.key, 0) else { continue };
        writes.extend(Original::creations(history).map(|write| (span, write)));
    }
    // S3 gives times to the second, and a pack is written after its chunks.
    writes.sort_by_key(|(span, it)| (it.version.written_at, span.last, span.last - span.first));

    let (mut earlier, mut chain) = (Vec::new(), StoredChain::default());
    for (span, write) in writes {
        match chain.judge(store, (span, write)).await? {
            Arrival::Joins => {}
            Arrival::ReplacesJunk => drop(chain.objects.remove(write.key())),
            Arrival::ReplacesInherited => {
                let is_replaced = |held: Span| held.last >= span.first;
                chain.objects.retain(|key, it| !(is_replaced(it.0) && chain.inherited.remove(key)));
            }
            Arrival::BeginsChain => {
                earlier.push(StoredChain { ended_at: write.version.written_at, ..chain.clone() });
                chain.objects.retain(|_, (held, _)| held.last < span.first);
                chain.inherited = chain.objects.keys().copied().collect();
            }
        }
        chain.objects.entry(write.key()).or_insert((span, write));
    }
    Ok((earlier, chain))
}

impl<'a> StoredChain<'a> {
    pub fn objects(&self) -> Vec<Original<'a>> {
        self.objects.values().map(|it| it.1).collect()
    }

    /// The objects that no pack has replaced.
    pub fn without_packed(&self) -> Vec<Original<'a>> {
        let spans = self.objects.values().map(|it| it.0);
        let packs: Vec<_> = spans.filter(|span| span.first < span.last).collect();
        let is_packed = |span: Span| packs.iter().any(|pack| *pack != span && pack.covers(span));
        self.objects.values().filter(|it| !is_packed(it.0)).map(|it| it.1).collect()
    }

    /// The key of a later object that was deleted, and of which the bucket has no version left.
    pub fn lost_end<'h>(&self, histories: &'h [ObjectHistory]) -> Option<&'h str> {
        let (end, last) = self.objects.values().next_back()?;
        let is_lost = |it: &&ObjectHistory| {
            it.versions.is_empty()
                && Span::parse(&it.key, 0).is_some_and(|span| span.last > end.last)
                && it.deleted_at(last.version).is_some()
        };
        histories.iter().find(is_lost).map(|it| it.key.as_str())
    }

    async fn judge(&self, store: &dyn Store, new: Held<'a>) -> Result<Arrival> {
        let (span, write) = new;
        let from_here = self.objects.values().rev().take_while(|it| it.0.last >= span.first);
        let (holders, later): (Vec<Held>, Vec<Held>) =
            from_here.copied().partition(|it| it.0.first <= span.last);
        let was_there =
            |it: &Held| it.1.deleted_at().is_none_or(|deleted| deleted > write.version.written_at);
        // A pack repeats its chunks, and a slow follower may write a chunk that another has packed.
        if holders.iter().any(was_there) || holders.is_empty() && later.is_empty() {
            return Ok(Arrival::Joins);
        }
        // A follower goes on after the last chunk that it sees, so this write is another program's.
        let next_there = later.iter().copied().filter(was_there).min_by_key(|it| it.0.first);
        let is_inherited = |it: &Held| self.inherited.contains(it.1.key());
        if next_there.is_some_and(|next| is_inherited(&next) || !holders.iter().any(is_inherited)) {
            return Ok(Arrival::Joins);
        }

        let number = holders.first().map_or(span.last, |it| it.0.last.min(span.last));
        let Contents::Chunk(chunk) = read(store, new, number).await? else {
            return Ok(Arrival::Joins);
        };
        if let Some(holder) = holders.first() {
            let differs = match read(store, *holder, number).await? {
                Contents::Chunk(held) => Some(held.hash != chunk.hash),
                Contents::TooLargeToRead => Some(true),
                Contents::Junk => None,
            };
            match (differs, next_there) {
                (Some(false), _) => return Ok(Arrival::Joins),
                (Some(true), None) => return Ok(Arrival::BeginsChain),
                _ => {}
            }
        }
        let Some(next) = next_there.or(later.iter().copied().min_by_key(|it| it.0.first)) else {
            return Ok(Arrival::ReplacesJunk);
        };
        let is_linked = match read(store, next, next.0.first).await? {
            Contents::Chunk(after) => leads_to(&chunk, &after),
            Contents::TooLargeToRead | Contents::Junk => false,
        };
        Ok(match (is_linked, next_there) {
            (true, Some(_)) => Arrival::ReplacesInherited,
            (false, Some(_)) => Arrival::Joins,
            (true, None) => Arrival::ReplacesJunk,
            (false, None) => Arrival::BeginsChain,
        })
    }
}

/// Whether `after`, which has a higher number, was written later in the same chain.
fn leads_to(chunk: &Chunk, after: &Chunk) -> bool {
    let (ours, theirs) = (&chunk.header, &after.header);
    match (theirs.window.first_chunk <= ours.number, theirs.number == ours.number + 1) {
        (true, true) => after.follows(chunk),
        (true, false) => theirs.window == ours.window,
        (false, _) => {
            let times = ours.observed_at.as_ref().zip(theirs.observed_at.as_ref());
            times.is_some_and(|(ours, theirs)| ours.time() <= theirs.time())
        }
    }
}

/// The chunk `number` of an object that holds it.
async fn read(store: &dyn Store, (span, object): Held<'_>, number: u64) -> Result<Contents> {
    match store.get_version(object.history, object.version, MAX_OBJECT_BYTES).await {
        Ok(mut bytes) => {
            (span.first..number).for_each(|_| drop(Chunk::take(&mut bytes)));
            let chunk = Chunk::take(&mut bytes).ok().filter(|it| it.header.number == number);
            Ok(chunk.map_or(Contents::Junk, |it| Contents::Chunk(it.into())))
        }
        Err(error) if error::kind(&error) == ErrorKind::Damaged => Ok(Contents::TooLargeToRead),
        Err(error) => Err(error),
    }
}
