//! The WAL of a restore to a point between backups. It is read twice: once to find and check the
//! stop point before anything is written, and once to lay it over the base.

pub(crate) mod reader;
mod scan;
pub(super) mod search;

use anyhow::Result;

pub(crate) use self::scan::StopPoint;
use self::{
    reader::WalReader,
    scan::{Scan, ScanEnd},
};
use crate::{
    archive::overlay::Overlay,
    catalog::{
        Catalog,
        resolve::{Choice, Refusal},
        target::Position,
        window::Base,
    },
    entry::Entry,
    error::{ErrorKind, damaged},
    pipeline::{
        blocking::{self, Worker},
        chunks::{self, Chunks},
    },
    postgres::lsn::Lsn,
    secondary::wal::chunk,
};

/// WAL that has been read and found whole up to its stop point.
#[derive(Clone)]
pub(crate) struct Replay {
    pub stop_point: StopPoint,
    wal: WalReader,
    /// Where the base's own whole records end.
    base_wal_end: Lsn,
}

/// A window as read from a base up to a position, or up to a problem.
pub(crate) struct ScannedWal<'a> {
    wal: WalReader,
    base: &'a Base,
    position: Position,
    end: ScanEnd,
    /// What stopped the reading short.
    problem: Option<String>,
}

impl<'a> ScannedWal<'a> {
    /// Reads as far as `position` needs, and ends the reader's range there.
    pub async fn read(mut wal: WalReader, base: &'a Base, position: Position) -> Result<Self> {
        let mut scan = Scan::new(position, base, wal.window.layout);
        let read = blocking::run(move |worker| {
            let mut problem = None;
            for slot in wal.linked_chunks(&worker) {
                problem = match slot? {
                    Ok(chunk) => {
                        wal.chunks.last_chunk = chunk.header.number;
                        scan.read(&chunk.header, chunk.read_wal(&worker, &wal.keys)?)?
                    }
                    Err(problem) => Some(problem),
                };
                if problem.is_some() || scan.is_done() {
                    break;
                }
            }
            Ok((wal, scan.finish(), problem))
        });
        let (wal, end, problem) = read.await?;
        Ok(Self { wal, base, position, end, problem })
    }

    /// The WAL itself may show a reason to refuse that the catalog could not.
    pub fn into_replay(self, catalog: &Catalog) -> Result<Replay, Refusal> {
        let Self { wal, base, position, end, problem } = self;
        let choice = |seq| Choice::in_wal(&wal.window.generation, seq);
        let (kind, why, choices) = match end {
            ScanEnd::Found { stop_point, base_wal_end } => {
                let replay = Replay { stop_point, wal, base_wal_end };
                return replay.check_not_undone(catalog, position).map(|()| replay);
            }
            ScanEnd::BoundaryUnseen { before, after } => {
                let why = format!(
                    "the follower did not see where it ends; commits {before} and {after} can be \
                     restored, and any time between them with --to-time"
                );
                (ErrorKind::Failed, why, vec![choice(before), choice(after)])
            }
            ScanEnd::EndsEarly(last) => {
                let problem = problem.as_deref().unwrap_or("the WAL ends before it");
                let why =
                    format!("{problem}; the last point before that can be restored is {last}");
                let is_base = last.commit_seq == base.backup.commit_seq;
                let instead =
                    if is_base { Choice::backup(&base.backup) } else { choice(last.commit_seq) };
                (ErrorKind::Damaged, why, vec![instead])
            }
        };
        Err(Refusal { kind, reason: format!("cannot restore to {position}: {why}"), choices })
    }
}

impl Replay {
    /// A rollback brings back an old commit, and the WAL then goes on as if the commits in between
    /// had never been. A time among those must not give the old one.
    fn check_not_undone(&self, catalog: &Catalog, position: Position) -> Result<(), Refusal> {
        let StopPoint { stopped_at, next } = &self.stop_point;
        let (Position::Time(time), Some(next)) = (position, next.filter(|it| !it.past_commit))
        else {
            return Ok(());
        };
        let generation = &self.wal.window.generation;
        let ends = catalog.windows_of(generation).filter_map(|window| window.reached.clone());
        let undone = catalog.backups_of(generation).map(Entry::point).chain(ends).filter(|it| {
            it.commit_seq >= next.commit_seq && (stopped_at.time..=time).contains(&it.committed_at)
        });
        let Some(undone) = undone.max_by_key(|it| it.committed_at) else { return Ok(()) };
        let reason = format!(
            "cannot restore to {position}: the primary had reached {undone} by then, and a rollback \
             undid that; the WAL leads only to the state before, {stopped_at}, which --to-lsn restores"
        );
        let choices = catalog.index.copies_of(undone.id()).take(1).map(Choice::backup).collect();
        Err(Refusal { kind: ErrorKind::Failed, reason, choices })
    }

    /// The WAL to lay over the base.
    pub fn overlay(&self, worker: &Worker) -> Result<Overlay> {
        let (start, stop) = (self.wal.chunks.lsn, self.stop_point.stopped_at.lsn);
        let (mut chunks, mut next) = (self.wal.linked_chunks(worker), start);
        let (worker, keys) = (worker.clone(), self.wal.keys.clone());
        let mut next_chunk = move || -> Result<Option<Chunks>> {
            let Some(slot) = (next < stop).then(|| chunks.next()).flatten() else {
                return Ok(None);
            };
            let chunk = slot?.map_err(|problem| damaged!("{problem}"))?;
            let (from, to) = (chunk.header.start_lsn.0, chunk.header.end_lsn.min(stop));
            let wanted = std::mem::replace(&mut next, to).0 - from..to.0 - from;
            Ok(Some(chunk::slice(chunk.read_wal(&worker, &keys)?, wanted)))
        };
        let wal = std::iter::from_fn(move || next_chunk().transpose()).flat_map(|pieces| {
            pieces.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
        });
        let wal = Box::new(chunks::read_ahead(wal, 32)?);
        let overlay = Overlay::new(Some(self.wal.window.layout), Some(start), Some(stop), wal);
        Ok(overlay.replacing_all_after(self.base_wal_end))
    }
}
