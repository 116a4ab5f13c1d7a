//! Copies WAL chunks unchanged and in order, so that the target has the same chain.

use anyhow::Result;
use bytes::Bytes;
use futures::TryStreamExt;

use super::{Copier, CopyReport, Step, kinship};
use crate::{
    postgres::lsn::Lsn,
    secondary::{
        index::{Index, WalRange},
        wal::{
            chain::{Chain, ChunkReader, Span},
            chunk::Chunk,
            pack,
        },
    },
    store::Condition,
};

/// A chunk is written in one request, from memory. This is twice what the follower writes.
const MAX_CHUNK_BYTES: u64 = 256 << 20;

/// One of the source's objects, and the chunks in it that the target lacks.
pub(super) struct MissingWal {
    pub span: Span,
    numbers: Vec<u64>,
    /// Whether the target is to keep every chunk of it.
    is_wanted_whole: bool,
}

impl Copier<'_> {
    pub(super) fn missing_wal(&self, ranges: &[WalRange]) -> Vec<MissingWal> {
        let (source, target) = (&self.source, &self.target);
        let (unpruned, marked) =
            (target.catalog.index.wal_ranges(), source.catalog.index.wal_damage());
        let mut missing = Vec::new();
        for range in ranges {
            let is_wanted = |number: &u64| {
                range.contains(*number)
                    && unpruned.iter().any(|it| it.contains(*number))
                    && marked != Some(*number)
            };
            let is_absent = |it: &u64| target.objects.chain.spans_in(*it, *it).is_empty();
            for &span in source.objects.chain.spans_in(range.first_chunk, range.last_chunk) {
                let all = span.first..=span.last;
                let numbers: Vec<_> = all.clone().filter(is_wanted).filter(is_absent).collect();
                if !numbers.is_empty() {
                    let is_wanted_whole = all.clone().all(|it| is_wanted(&it));
                    missing.push(MissingWal { span, numbers, is_wanted_whole });
                }
            }
        }
        missing
    }

    /// Fails the copy for a wanted chunk that neither store has, unless `verify` has marked the loss.
    pub(super) fn note_lost_chunks(&self, ranges: &[WalRange], report: &mut CopyReport) {
        let (source, target) = (&self.source, &self.target);
        let after_mark = source.catalog.index.wal_damage().map_or(0, |it| it.saturating_add(1));
        let floor = target.catalog.index.wal_floor().map_or(0, |floor| floor.chunk);
        for range in ranges {
            let first = range.first_chunk.max(after_mark).max(floor);
            let last = range.last_chunk.min(source.objects.chain.last());
            if let Some(hole) = source.objects.chain.last_hole(first, last)
                && target.objects.chain.last_hole(hole.first, hole.last).is_some()
                && source.catalog.problems.contains(&hole.to_string())
            {
                report.note_failed("wal/", hole.to_string());
            }
        }
    }

    pub(super) async fn copy_wal(
        &self,
        ranges: &[WalRange],
        report: &mut CopyReport,
    ) -> Result<Step> {
        let written = report.wal_objects;
        for range in ranges {
            let missing = self.missing_wal(&[*range]);
            if !missing.is_empty() && range.first_chunk > self.target.objects.chain.last() + 1 {
                self.skip_to(*range).await?;
            }
            for object in missing {
                if self.copy_object(&object, report).await? == Step::Stale {
                    return Ok(Step::Stale);
                }
            }
        }
        if report.wal_objects > written
            && let Err(error) = pack::pack_full_ranges(&self.target.secondary.store).await
        {
            tracing::warn!("cannot pack the copy's WAL chunks, which stay as they are: {error:#}");
        }
        Ok(Step::Done)
    }

    async fn skip_to(&self, range: WalRange) -> Result<()> {
        let target = self.target.secondary;
        let decide = |mut index: Index| async move {
            record_skip(&mut index, Chain::list(&target.store, 1).await?.last(), range);
            Ok((index, ()))
        };
        target.update_index(target.read_index().await?, decide).await.map(drop)
    }

    /// A pack goes as a pack if all of it is wanted and sound, and else as single chunks.
    async fn copy_object(&self, object: &MissingWal, report: &mut CopyReport) -> Result<Step> {
        let MissingWal { span, numbers, is_wanted_whole } = object;
        let slots: Vec<_> =
            self.source.objects.chain.read(span.first, span.last).try_collect().await?;
        let pieces: Option<Vec<_>> =
            slots.iter().map(|slot| Some(&slot.as_ref().ok()?.bytes()?[..])).collect();
        if let Some(pieces) = pieces.filter(|it| *is_wanted_whole && it.len() > 1)
            && let Some(Ok(last)) = slots.last()
        {
            self.write(*span, pieces.concat().into(), last, report).await?;
            return Ok(Step::Done);
        }
        for &number in numbers {
            let single = Span { first: number, last: number, size: span.size };
            let read = match &slots[(number - span.first) as usize] {
                Ok(chunk) => self.bytes_of(chunk, single).await?.map(|bytes| (chunk, bytes)),
                Err(why) => Err(why.clone()),
            };
            match read {
                Ok((chunk, bytes)) => self.write(single, bytes, chunk, report).await?,
                Err(why) => {
                    let kept = self.source.secondary.read_index().await?.wal_ranges();
                    if !kept.iter().any(|range| range.contains(number)) {
                        return Ok(Step::Stale);
                    }
                    report.note_failed(&span.key(), why);
                }
            }
        }
        Ok(Step::Done)
    }

    /// The stored bytes of a sound chunk, or why they cannot be had.
    async fn bytes_of(&self, chunk: &Chunk, span: Span) -> Result<Result<Bytes, String>> {
        if let Some(bytes) = chunk.bytes() {
            return Ok(Ok(bytes.clone()));
        }
        let refuse = |why: &str| Ok(Err(format!("WAL chunk {} {why}", span.first)));
        if span.size > MAX_CHUNK_BYTES {
            return refuse(&format!("is over the limit of {} MiB", MAX_CHUNK_BYTES >> 20));
        }
        let object = self.source.secondary.store.get(&span.key(), MAX_CHUNK_BYTES).await?;
        let Some(bytes) = object.map(|it| it.bytes) else { return refuse("is missing") };
        match Chunk::take(&mut bytes.clone()) {
            Ok(again) if again.hash == chunk.hash => Ok(Ok(bytes)),
            _ => refuse("changed while it was read"),
        }
    }

    /// `last` is the last chunk in `bytes`.
    async fn write(
        &self,
        span: Span,
        bytes: Bytes,
        last: &Chunk,
        report: &mut CopyReport,
    ) -> Result<()> {
        let (store, size) = (&self.target.secondary.store, bytes.len() as u64);
        if store.put(&span.key(), bytes, Condition::Absent).await? {
            report.note_wal(size);
            return Ok(());
        }
        // Another copy was faster, or a follower writes to the target.
        let chain = Chain::list(store, span.last).await?;
        match ChunkReader::new(&chain).get(span.last).await? {
            Ok(theirs) if theirs.hash != last.hash => {
                Err(kinship::other_chain(&self.source, &self.target))
            }
            _ => Ok(()),
        }
    }
}

/// Records that the chunks between the target's `last` and `range` will never come, so that they do
/// not count as lost. All that the target has stays.
pub(super) fn record_skip(index: &mut Index, last: u64, mut range: WalRange) {
    let mut ranges = index.wal_ranges();
    let is_skipped = |open: &WalRange| {
        range.first_chunk > (last + 1).max(open.first_chunk) && range.window >= open.window
    };
    let Some(open) = ranges.pop().filter(is_skipped) else { return };
    if range.window == open.window {
        range.lsn = range.lsn.max(Lsn(open.lsn.0.saturating_add(1)));
    }
    let held = (open.first_chunk <= last).then_some(WalRange { last_chunk: last, ..open });
    ranges.extend(held.into_iter().chain([range]));
    index.keep_wal(&ranges);
}
