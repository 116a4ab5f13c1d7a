//! Reads the whole chain, and checks every link and record.

use anyhow::Result;
use futures::TryStreamExt;
use serde::Serialize;

use crate::{
    archive::encryption::{Identities, Locked},
    error::{self, ErrorKind, find},
    pipeline::blocking,
    postgres::records::RecordReader,
    secondary::{
        Secondary,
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
    pub problems: Vec<String>,
    /// The number of the last chunk that has one.
    pub last_damaged: Option<u64>,
}

pub(crate) async fn verify(secondary: &Secondary, keys: &Identities) -> Result<ChainReport> {
    let floor =
        async || anyhow::Ok(secondary.read_index().await?.wal_floor().map_or(1, |it| it.chunk));
    let mut first = floor().await?;
    loop {
        let chain = Chain::list(&secondary.store, first).await?;
        // A prune leaves the chunk at the floor, so that one is missing even from an empty chain.
        let last = if first > 1 { chain.last().max(first) } else { chain.last() };
        let (mut slots, keys) = (chain.read(first, last), keys.clone());
        let report = blocking::run(move |worker| {
            let mut check = Check { keys, ..Check::default() };
            while let Some(slot) = worker.wait(slots.try_next())? {
                match slot {
                    Ok(chunk) => check.chunk(chunk)?,
                    Err(problem) => check.broken(problem),
                }
            }
            check.close_break(last);
            Ok(check.report)
        });
        let report = report.await?;
        // What a prune took meanwhile is not missing.
        if report.problems.is_empty() || std::mem::replace(&mut first, floor().await?) == first {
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

    fn chunk(&mut self, chunk: Chunk) -> Result<()> {
        let header = &chunk.header;
        self.close_break(header.number - 1);
        self.report.chunks += 1;
        if header.opens_window() {
            self.records = None;
        } else if self.before.as_ref().is_some_and(|before| !chunk.follows(before)) {
            self.broken(foreign(&chunk));
        }
        match chunk.wal(&self.keys) {
            Ok(wal) => {
                let start = || RecordReader::new(header.window.layout, header.start_lsn);
                let records = self.records.get_or_insert_with(start);
                records.push(header.start_lsn, &wal, |_| {});
                if records.whole_to() != header.end_lsn {
                    let stop = records.whole_to();
                    self.broken(format!("WAL chunk {} has a bad record at {stop}", header.number));
                }
            }
            Err(cause) if find::<Locked>(&cause).is_some() => {
                self.report.unopened += 1;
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
}
