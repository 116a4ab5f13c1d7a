//! Plans a restore to a point between backups: which base, which WAL, and where it stops.

mod scan;

use std::cmp::Reverse;

use anyhow::{Result, anyhow, bail};
use futures::{TryStreamExt, stream::BoxStream};

use self::scan::Scan;
pub(crate) use self::scan::StopPoint;
use crate::{
    archive::{encryption::Identities, overlay::Overlay},
    catalog::timeline::{Range, Timeline, Window},
    commit::Point,
    entry::Entry,
    error::{damaged, usage},
    pipeline::{
        blocking::{self, Worker},
        chunks,
    },
    postgres::lsn::Lsn,
    secondary::{
        index::Index,
        wal::{
            chain::{Chain, Slot, foreign},
            chunk::{Chunk, WindowHeader},
        },
    },
    time::{Stamp, Time},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Target {
    /// Every transaction that committed by then, up to the first that did not.
    Time(Time),
    /// Every transaction whose commit record ends by there.
    Lsn(Lsn),
    Seq(u64),
}

impl Target {
    /// How a commit stands to the target: `Less` if it is before it.
    fn compare(self, seq: u64, at: Time, lsn: Lsn) -> std::cmp::Ordering {
        match self {
            Self::Time(target) => at.cmp(&target),
            Self::Lsn(target) => lsn.cmp(&target),
            Self::Seq(target) => seq.cmp(&target),
        }
    }

    fn is_within(self, Range { from, to }: &Range) -> bool {
        self.compare(from.commit_seq, from.committed_at, from.lsn).is_le()
            && self.compare(to.commit_seq, to.committed_at, to.lsn).is_ge()
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Time(time) => write!(f, "the time {}", Stamp::from(*time)),
            Self::Lsn(lsn) => write!(f, "LSN {lsn}"),
            Self::Seq(seq) => write!(f, "commit {seq}"),
        }
    }
}

/// A checked plan. Its WAL has been read once, and is read again as it is laid.
#[derive(Clone)]
pub(crate) struct Replay {
    pub base: Entry,
    pub stop_point: StopPoint,
    path: Path,
    /// Where the base's own whole records end.
    shared_to: Lsn,
}

/// The part of a window that a restore reads.
#[derive(Clone)]
struct Path {
    chain: Chain,
    window: WindowHeader,
    first_chunk: u64,
    last_chunk: u64,
    start: Lsn,
    keys: Identities,
}

impl Timeline {
    /// The generation of each window that holds `target`.
    pub fn generations_holding(&self, target: Target) -> Vec<String> {
        let ranges = self.ranges().into_iter().filter(|range| target.is_within(range));
        ranges.map(|range| range.to.generation).collect()
    }

    pub async fn plan(
        &self,
        index: &Index,
        target: Target,
        generation: Option<&str>,
        keys: &Identities,
    ) -> Result<Replay> {
        let window = self.window_for(target, generation)?;
        let is_before = |base: &&Entry| {
            target
                .compare(base.commit_seq, base.committed_at(), base.end_lsn.unwrap_or(Lsn::MAX))
                .is_le()
        };
        // Any base gives the same result, so a sound one beats a nearer one.
        let mut candidates: Vec<_> =
            window.candidates(index).into_iter().filter(is_before).collect();
        candidates.sort_by_key(|base| Reverse((base.damaged.is_none(), base.commit_seq)));
        let base = window.first_base(&self.chain, index, candidates).await?;
        let base = base.ok_or_else(|| self.refuse(target))?.clone();
        let (start, last_chunk) = (window.start_for(&base), window.last_chunk);
        let first_chunk = window.seek(&self.chain, index, &base).await?;
        let (chain, window, keys) = (self.chain.clone(), window.opening.clone(), keys.clone());
        let mut path = Path { chain, window, first_chunk, last_chunk, start, keys };
        let replay = blocking::run(move |worker| {
            let mut scan = Scan::new(target, &base, path.window.layout, start);
            let mut broken = None;
            for step in path.walk(&worker) {
                match step? {
                    Ok(chunk) => {
                        path.last_chunk = chunk.header.number;
                        broken = scan.read(&chunk.header, &chunk.wal(&path.keys)?).err();
                    }
                    Err(problem) => broken = Some(problem),
                }
                if broken.is_some() || scan.is_done() {
                    break;
                }
            }
            let (stop_point, shared_to) = scan.finish(broken)?;
            Ok(Replay { base, stop_point, path, shared_to })
        });
        let replay = replay.await?;
        if let Target::Time(time) = target {
            self.check_not_undone(index, &replay, time)?;
        }
        Ok(replay)
    }

    /// A rollback brings back an old commit, and the WAL then goes on as if the commits in between
    /// had never been. A time among those must not give the old one.
    fn check_not_undone(&self, index: &Index, replay: &Replay, time: Time) -> Result<()> {
        let StopPoint { stopped_at, next } = &replay.stop_point;
        let Some(next) = next.as_ref().filter(|next| !next.past_commit) else { return Ok(()) };
        let ends = self.windows.iter().filter_map(|window| window.reached.clone());
        let undone = index.backups().iter().map(Entry::point).chain(ends).filter(|it| {
            it.generation == replay.base.generation()
                && it.commit_seq >= next.commit_seq
                && (stopped_at.time..=time).contains(&it.committed_at)
        });
        let Some(undone) = undone.max_by_key(|it| it.committed_at) else { return Ok(()) };
        bail!(
            "cannot restore to {}: the primary had reached {undone} by then, and a rollback undid \
             that; the WAL leads only to the state before, {stopped_at}, which --to-lsn restores; \
             `archiver list` shows what else can be had",
            Target::Time(time)
        )
    }

    fn window_for(&self, target: Target, generation: Option<&str>) -> Result<&Window> {
        let mut holding = self.windows.iter().filter(|window| {
            generation.is_none_or(|generation| generation == window.opening.generation)
                && window.range().is_some_and(|range| target.is_within(&range))
        });
        let show = |window: &Window| window.range().map(|it| it.to_string()).unwrap_or_default();
        match (holding.next(), holding.next(), target) {
            (None, ..) => Err(self.refuse(target)),
            // The later one was started at the very commit that the earlier ends with.
            (Some(a), Some(b), _)
                if a.reached.as_ref().map(Point::id)
                    == b.range().as_ref().map(|it| it.from.id()) =>
            {
                Ok(b)
            }
            // A window after a rollback starts at an old time, which the earlier one really saw.
            (Some(window), None, _) | (Some(window), _, Target::Time(_)) => Ok(window),
            (Some(a), Some(b), _) => Err(usage!(
                "{target} is in more than one history: {}, and {}; choose with {}--to-time",
                show(a),
                show(b),
                if a.opening.generation == b.opening.generation { "" } else { "--generation or " }
            )),
        }
    }

    fn refuse(&self, target: Target) -> anyhow::Error {
        let ranges: Vec<_> = self.ranges().iter().map(Range::to_string).collect();
        let instead = match ranges.as_slice() {
            [] => {
                "no WAL is archived, so only the backups of `archiver list` can be restored".into()
            }
            all => format!(
                "besides the backups, these ranges can be restored: {}",
                all[all.len().saturating_sub(10)..].join("; ")
            ),
        };
        match self.problems.first() {
            Some(problem) => damaged!("cannot restore to {target}: {problem}; {instead}"),
            None => {
                anyhow!("cannot restore to {target}: it is outside the archived WAL; {instead}")
            }
        }
    }
}

impl Path {
    /// The chunks from the one that holds `start` on, each linked to the one before.
    fn walk(&self, worker: &Worker) -> impl Iterator<Item = Result<Slot>> + Send + use<> {
        let mut slots: BoxStream<_> = self.chain.read(self.first_chunk, self.last_chunk);
        let (worker, window, start) = (worker.clone(), self.window.clone(), self.start);
        let (mut before, mut passed_over) = (None::<Chunk>, None);
        let mut next = move || loop {
            let slot = match worker.wait(slots.try_next())? {
                None => return Ok(passed_over.take().map(Err)),
                Some(Ok(chunk)) if chunk.header.window != window => Err(format!(
                    "WAL chunk {} is foreign: it is of another history",
                    chunk.header.number
                )),
                Some(slot) => slot,
            };
            // A defect before the start does not matter, unless it turns out to have hidden the start.
            let slot = match (&before, slot) {
                (None, Err(problem)) => {
                    passed_over.get_or_insert(problem);
                    continue;
                }
                (None, Ok(chunk)) if chunk.header.end_lsn < start => {
                    passed_over = None;
                    continue;
                }
                (None, Ok(chunk)) if chunk.header.start_lsn > start => {
                    Err(passed_over.take().unwrap_or_else(|| foreign(&chunk)))
                }
                (Some(before), Ok(chunk)) if !chunk.follows(before) => Err(foreign(&chunk)),
                (_, slot) => slot,
            };
            (before, passed_over) = (slot.as_ref().ok().cloned(), None);
            return Ok(Some(slot));
        };
        std::iter::from_fn(move || next().transpose())
    }
}

impl Replay {
    /// The WAL to lay over the base.
    pub fn overlay(&self, worker: &Worker) -> Result<Overlay> {
        let (start, stop, keys) =
            (self.path.start, self.stop_point.stopped_at.lsn, self.path.keys.clone());
        let mut walk = self.path.walk(worker);
        let mut next = start;
        let wal = std::iter::from_fn(move || {
            let step = (next < stop).then(|| walk.next())??;
            Some(step.and_then(|slot| {
                let chunk = slot.map_err(|problem| damaged!("{problem}"))?;
                let (from, to) = (chunk.header.start_lsn, chunk.header.end_lsn.min(stop));
                let skip = std::mem::replace(&mut next, to).0 - from.0;
                Ok(chunk.wal(&keys)?.slice(skip as usize..(to.0 - from.0) as usize))
            }))
        });
        let wal = Box::new(chunks::ahead(wal, 2)?);
        let overlay = Overlay::new(Some(self.path.window.layout), Some(start), Some(stop), wal);
        Ok(overlay.replacing_all_after(self.shared_to))
    }
}
