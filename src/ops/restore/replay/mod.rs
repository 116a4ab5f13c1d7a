//! The WAL of a restore to a point between backups. It is read twice: once to find and check the
//! stop point before anything is written, and once to lay it over the base.

pub(crate) mod reader;
mod scan;
pub(super) mod search;

use anyhow::Result;

pub(crate) use self::scan::StopPoint;
use self::{
    reader::WalReader,
    scan::{Outcome, Scan},
};
use crate::{
    archive::{encryption::Identities, overlay::Overlay},
    catalog::{
        Catalog,
        resolve::{Choice, Refusal},
        target::Position,
        window::{Base, Window},
    },
    entry::Entry,
    error::{ErrorKind, damaged},
    pipeline::{
        blocking::{self, Worker},
        chunks::{self, Chunks},
    },
    postgres::lsn::Lsn,
    secondary::wal::{chain::Chain, chunk},
};

/// WAL that has been read and found whole up to its stop point.
#[derive(Clone)]
pub(crate) struct Replay {
    pub stop_point: StopPoint,
    wal: WalReader,
    /// Where the base's own whole records end.
    own_wal_end: Lsn,
}

impl Replay {
    /// Reads the window from `base` to `position`. The WAL itself may show a reason to refuse.
    pub async fn check(
        (catalog, chain): (&Catalog, &Chain),
        (window, base): (&Window, &Base),
        position: Position,
        keys: &Identities,
    ) -> Result<Result<Self, Refusal>> {
        let scan = Scan::new(position, base, window.header.layout);
        let wal = WalReader::new(chain, window, base.chunks, keys);
        let (wal, outcome, problem) = blocking::run(move |worker| wal.scan(&worker, scan)).await?;

        let choice = |seq| Choice::in_wal(window.generation(), seq);
        let (kind, why, choices) = match outcome {
            Outcome::Found { stop_point, own_wal_end } => {
                let replay = Self { stop_point, wal, own_wal_end };
                return Ok(replay.check_not_undone(catalog, position).map(|()| replay));
            }
            Outcome::BoundaryUnseen { before, after } => {
                let why = format!(
                    "the follower did not see where it ends; commits {before} and {after} can be \
                     restored, and any time between them with --to-time"
                );
                (ErrorKind::Failed, why, vec![choice(before), choice(after)])
            }
            Outcome::EndsEarly(last) => {
                let problem = problem.as_deref().unwrap_or("the WAL ends before it");
                let why =
                    format!("{problem}; the last point before that can be restored is {last}");
                let is_base = last.commit_seq == base.backup.commit_seq;
                let instead =
                    if is_base { Choice::backup(&base.backup) } else { choice(last.commit_seq) };
                (ErrorKind::Damaged, why, vec![instead])
            }
        };
        Ok(Err(Refusal { kind, reason: format!("cannot restore to {position}: {why}"), choices }))
    }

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
        Ok(overlay.replacing_all_after(self.own_wal_end))
    }
}

impl WalReader {
    /// Reads as far as the scan needs, and ends the range there. Also returns what stopped it short.
    fn scan(mut self, worker: &Worker, mut scan: Scan) -> Result<(Self, Outcome, Option<String>)> {
        let mut problem = None;
        for slot in self.linked_chunks(worker) {
            problem = match slot? {
                Ok(chunk) => {
                    self.chunks.last_chunk = chunk.header.number;
                    scan.read(&chunk.header, chunk.read_wal(worker, &self.keys)?)?
                }
                Err(problem) => Some(problem),
            };
            if problem.is_some() || scan.is_done() {
                break;
            }
        }
        Ok((self, scan.finish(), problem))
    }
}
