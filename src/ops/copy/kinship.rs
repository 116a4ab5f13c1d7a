//! Refuses a target that holds another database, or another chain of WAL.
//!
//! Two databases in one store would prune each other's backups, and two chains have different
//! chunks under the same numbers.

use std::collections::HashSet;

use anyhow::{Error, Result};

use super::Side;
use crate::{
    error::usage,
    secondary::wal::{chain::ChunkReader, chunk::Chunk},
};

/// How many chunks are tried, to find one that is not damaged.
const MAX_CHUNKS_TRIED: usize = 64;

pub(super) async fn check(source: &Side<'_>, target: &Side<'_>, auto_accept: bool) -> Result<()> {
    if !can_be_one_chain(source, target).await? {
        return Err(other_chain(source, target));
    }
    let (ours, theirs) = (&source.catalog, &target.catalog);
    let generations: HashSet<_> = ours.generations().into_iter().collect();
    let keys: HashSet<_> = ours.index.known_keys();
    let is_related = theirs.backups().is_empty()
        || theirs.generations().iter().any(|name| generations.contains(name))
        || theirs.backups().iter().any(|entry| keys.contains(entry.key()))
        || theirs.index.copied().backups.iter().any(|key| keys.contains(key.as_str()));
    if is_related || auto_accept {
        return Ok(());
    }
    Err(usage!(
        "{} holds the backups of another database than {}, and nothing was copied; give each \
         database a place of its own, or --copy-auto-accept if this one is meant to replace that",
        target.secondary.store.url(""),
        source.secondary.store.url("")
    ))
}

pub(super) fn other_chain(source: &Side, target: &Side) -> Error {
    usage!(
        "{} holds another chain of archived WAL than {}, and the two cannot be joined; either the \
         source began its WAL anew, as after a wipe, or a follower has written to the copy; keep \
         that copy for the times that it restores, and point --copy-to at a new, empty place",
        target.secondary.store.url(""),
        source.secondary.store.url("")
    )
}

async fn can_be_one_chain(source: &Side<'_>, target: &Side<'_>) -> Result<bool> {
    let mut ours = ChunkReader::new(&source.objects.chain);
    let mut theirs = ChunkReader::new(&target.objects.chain);
    let shared = target.chunk_numbers().rev().filter(|number| source.has_chunk(*number));
    for number in Vec::from_iter(shared.take(MAX_CHUNKS_TRIED)) {
        match (ours.get(number).await?, theirs.get(number).await?) {
            (Ok(a), Ok(b)) if a.hash == b.hash => break,
            (Ok(_), Ok(_)) => return Ok(false),
            _ => {}
        }
    }
    // Where one chain ends first, the other must go on from there.
    let (shorter, longer) = match target.objects.chain.last() <= source.objects.chain.last() {
        true => (target, source),
        false => (source, target),
    };
    let Some(last) = shorter.first_sound(shorter.chunk_numbers().rev()).await? else {
        return Ok(true);
    };
    let later = longer.chunk_numbers().filter(|number| *number > last.header.number);
    let Some(next) = longer.first_sound(later).await? else { return Ok(true) };
    let (before, after) = (&last.header, &next.header);
    Ok(match (after.window.first_chunk <= before.number, after.number == before.number + 1) {
        (true, true) => next.follows(&last),
        (true, false) => after.window == before.window,
        (false, _) if longer.has_chunk(before.number) => true,
        (false, _) => {
            let times = before.observed_at.as_ref().zip(after.observed_at.as_ref());
            times.is_none_or(|(before, after)| before.time() <= after.time())
        }
    })
}

impl Side<'_> {
    /// The chunks that are there and have not been pruned, in order.
    fn chunk_numbers(&self) -> impl DoubleEndedIterator<Item = u64> {
        let ranges = self.catalog.index.wal_ranges();
        let all = self.objects.chain.spans.iter().flat_map(|span| span.first..=span.last);
        all.filter(move |number| ranges.iter().any(|range| range.contains(*number)))
    }

    fn has_chunk(&self, number: u64) -> bool {
        !self.objects.chain.spans_in(number, number).is_empty()
            && self.catalog.index.wal_ranges().iter().any(|range| range.contains(number))
    }

    fn first_sound(
        &self,
        numbers: impl Iterator<Item = u64>,
    ) -> impl Future<Output = Result<Option<Chunk>>> {
        let numbers = Vec::from_iter(numbers.take(MAX_CHUNKS_TRIED));
        async move {
            let mut reader = ChunkReader::new(&self.objects.chain);
            for number in numbers {
                if let Ok(chunk) = reader.get(number).await? {
                    return Ok(Some(chunk));
                }
            }
            Ok(None)
        }
    }
}
