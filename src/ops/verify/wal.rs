//! Reads the whole chain, and checks every link and record.

use anyhow::Result;
use futures::TryStreamExt;
use serde::Serialize;

use crate::{
    archive::encryption::{Identities, Locked},
    error::{self, ErrorKind, damaged, find},
    pipeline::blocking::{self, Worker},
    postgres::records::RecordReader,
    secondary::{
        Secondary,
        index::WalRange,
        wal::{
            chain::{Chain, foreign},
            chunk::Chunk,
        },
    },
};

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ChainReport {
    pub chunks: u64,
    /// How many of them are encrypted to no key at hand, so that only hash and link were checked.
    pub unopened: u64,
    /// Why the first of those stayed closed, if keys were given.
    pub wrong_key: Option<String>,
    pub problems: Vec<String>,
    /// The number of the last chunk that has one.
    pub last_damaged: Option<u64>,
}

pub(crate) async fn verify(secondary: &Secondary, keys: &Identities) -> Result<ChainReport> {
    let mut ranges = secondary.read_index().await?.wal_ranges();
    loop {
        let (chain, keys, kept) =
            (Chain::list(&secondary.store, 1).await?, keys.clone(), ranges.clone());
        let report = blocking::run(move |worker| {
            let mut check = Check { keys, ..Check::default() };
            kept.into_iter().try_for_each(|range| check.range(&worker, &chain, range))?;
            Ok(check.report)
        });
        let report = report.await?;
        if report.problems.is_empty() {
            return Ok(report);
        }
        // What a prune took meanwhile is not missing.
        if std::mem::replace(&mut ranges, secondary.read_index().await?.wal_ranges()) == ranges {
            return Ok(report);
        }
    }
}

#[derive(Default)]
struct Check {
    keys: Identities,
    before: Option<Chunk>,
    records: Option<RecordReader>,
    is_broken: bool,
    report: ChainReport,
}

impl Check {
    fn range(&mut self, worker: &Worker, chain: &Chain, range: WalRange) -> Result<()> {
        // A prune leaves the chunk at the floor, so that one is missing even from an empty chain.
        let last = match range {
            WalRange { last_chunk: u64::MAX, first_chunk: 1, .. } => chain.last(),
            WalRange { last_chunk: u64::MAX, first_chunk, .. } => chain.last().max(first_chunk),
            WalRange { last_chunk, .. } => last_chunk,
        };
        let mut slots = chain.read(range.first_chunk, last);
        (self.before, self.records) = (None, None);
        while let Some(slot) = worker.wait(slots.try_next())? {
            match slot {
                Ok(chunk) => self.chunk(worker, chunk, range)?,
                Err(problem) => self.broken(problem),
            }
        }
        self.close_break(last);
        Ok(())
    }

    fn broken(&mut self, problem: String) {
        let last = self.before.take().and_then(|before| before.header.reached);
        let last = last.map(|point| format!("; the WAL before it reaches {point}"));
        self.report.problems.push(problem + &last.unwrap_or_default());
        (self.records, self.is_broken) = (None, true);
    }

    fn close_break(&mut self, last: u64) {
        if std::mem::take(&mut self.is_broken) {
            self.report.last_damaged = Some(last);
        }
    }

    fn chunk(&mut self, worker: &Worker, chunk: Chunk, range: WalRange) -> Result<()> {
        let header = &chunk.header;
        self.close_break(header.number - 1);
        self.report.chunks += 1;
        if header.opens_window() {
            self.records = None;
        } else if self.before.as_ref().is_some_and(|before| !chunk.follows(before)) {
            self.broken(foreign(&chunk));
        }
        match self.read_records(worker, &chunk) {
            Ok(()) => {}
            // A prune keeps the last chunk only for its number, and no restore needs its key.
            Err(cause) if find::<Locked>(&cause).is_some() && header.end_lsn < range.lsn => {
                self.records = None;
            }
            Err(cause) if find::<Locked>(&cause).is_some() => {
                self.report.unopened += 1;
                if !self.keys.is_empty() && self.report.wrong_key.is_none() {
                    let needs =
                        header.encryptions().pop().map(|it| it.to_string()).unwrap_or_default();
                    self.report.wrong_key = Some(format!(
                        "WAL chunk {} is encrypted to {needs}, and no key given with --identity opens it",
                        header.number
                    ));
                }
                self.records = None;
            }
            Err(cause) if error::kind(&cause) == ErrorKind::Damaged => {
                self.broken(format!("{cause:#}"))
            }
            Err(cause) => return Err(cause),
        }
        self.before = Some(chunk);
        Ok(())
    }

    fn read_records(&mut self, worker: &Worker, chunk: &Chunk) -> Result<()> {
        let (header, mut address) = (&chunk.header, chunk.header.start_lsn);
        let wal = chunk.read_wal(worker, &self.keys)?;
        let records =
            self.records.get_or_insert_with(|| RecordReader::new(header.window.layout, address));
        for piece in wal {
            let piece = piece?;
            records.push(address, &piece, |_| {});
            address.0 += piece.len() as u64;
        }
        match records.whole_to() {
            stop if stop == header.end_lsn => Ok(()),
            stop => Err(damaged!("WAL chunk {} has a bad record at {stop}", header.number)),
        }
    }
}
