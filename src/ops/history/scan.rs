//! Reads one window's WAL into transactions, and gives each the number of its commit.

use anyhow::Result;

use super::{
    Period, Transaction,
    base::BaseState,
    filter::Filter,
    items::{self, Item},
    overlaps::Reading,
    spool::Spool,
};
use crate::{
    commit::Point,
    ops::restore::replay::reader::WalReader,
    pipeline::{blocking::Worker, chunks},
    postgres::{
        changes::{ChangeReader, Changes},
        lsn::Lsn,
        records::RecordReader,
    },
    secondary::wal::header::Header,
};

/// How many pieces the thread that decrypts and decompresses may be ahead.
const AHEAD: usize = 64;

/// Where the transactions of all windows go.
pub(super) struct Sink {
    pub period: Period,
    pub filter: Filter,
    pub spool: Spool,
}

/// Damage that ended the reading of a window.
pub(super) struct Unreadable {
    /// The last commit whose transactions were all read.
    pub after: Point,
    pub problem: String,
    /// The key of the base, if that is what is damaged.
    pub base: Option<String>,
}

/// Which window is read.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub window: usize,
    /// How far the earlier windows of its generation reached.
    pub shared_to: Lsn,
}

/// `from` is the first commit that the base serves. Its own transactions are left out.
pub(super) fn read_window(
    worker: &Worker,
    wal: &WalReader,
    (base, from): (BaseState, Point),
    (sink, place): (&mut Sink, Place),
) -> Result<(Reading, Option<Unreadable>)> {
    let BaseState { version, pages, redo, mut own_wal } = base;
    let records = RecordReader::new(wal.window.layout, redo).written_by(version);
    let mut scan = Scan {
        records: records.keeping_bodies(ChangeReader::reads),
        changes: ChangeReader::new(pages, from.lsn),
        address: redo,
        header: None,
        unnumbered: Vec::new(),
        reading: Reading { listed: Some((from.lsn, from.lsn)), ..Reading::default() },
        reached: from,
        problem: None,
        place,
    };
    while let Some(piece) = chunks::read_chunk(&mut own_wal, chunks::CHUNK_BYTES)? {
        scan.read_wal(&piece);
    }
    for item in chunks::read_ahead(items::read(worker, wal), AHEAD)? {
        match item? {
            Item::Header(header) => (scan.address, scan.header) = (header.start_lsn, Some(header)),
            Item::Wal(piece) => scan.read_wal(&piece),
            Item::ChunkEnd => scan.end_chunk(sink)?,
            Item::Problem(problem) => scan.problem = Some(problem),
        }
        if scan.problem.is_some() || sink.period.ends_before(scan.reached.committed_at) {
            break;
        }
    }
    if sink.filter.has_tables() {
        sink.filter.learn_relations(&scan.reached.generation, scan.changes.relations());
    }
    Ok((
        scan.reading,
        scan.problem.map(|problem| Unreadable { after: scan.reached, problem, base: None }),
    ))
}

struct Scan {
    records: RecordReader,
    changes: ChangeReader,
    /// Of the next piece of WAL.
    address: Lsn,
    header: Option<Box<Header>>,
    /// The transactions whose commit of the primary has not ended yet.
    unnumbered: Vec<Transaction>,
    reached: Point,
    problem: Option<String>,
    place: Place,
    reading: Reading,
}

impl Scan {
    fn read_wal(&mut self, piece: &[u8]) {
        self.records.push_with_bodies(self.address, piece, |record, bytes, _| {
            if self.problem.is_some() {
                return;
            }
            self.reading.records.get_or_insert((record.start, record.end)).1 = record.end;
            let shared = record.commit_time.filter(|_| record.end <= self.place.shared_to);
            self.reading.shared_commits.extend(shared.map(|time| (record.end, time)));
            if bytes.is_empty() {
                return;
            }
            match (self.changes.read(bytes, record.end), record.commit_time) {
                (Ok(Some(Changes { xid, tables, is_partial })), Some(time)) => {
                    self.reading.first.get_or_insert((record.end, self.reached.committed_at));
                    self.unnumbered.push(Transaction {
                        xid,
                        time,
                        lsn: record.end,
                        commit_seq: 0,
                        generation: self.reached.generation.clone(),
                        tables,
                        partial: is_partial,
                        rolled_back: false,
                        time_before: None,
                        window: self.place.window,
                    });
                }
                (Ok(_), _) => {}
                (Err(why), _) => {
                    let at = record.start;
                    self.problem = Some(format!("the WAL record at {at} cannot be read: {why}"));
                }
            }
        });
        self.address.0 += piece.len() as u64;
    }

    /// Where the follower did not see a commit end, its transactions get the next one that it saw.
    fn end_chunk(&mut self, sink: &mut Sink) -> Result<()> {
        let Some(header) = self.header.take() else { return Ok(()) };
        let stop = self.records.whole_to();
        if stop < header.end_lsn {
            self.problem = Some(format!("WAL chunk {} has a bad record at {stop}", header.number));
            return Ok(());
        }
        let ends = header.commits.iter().map(|it| (it.commit_seq, it.end_lsn));
        let ends = ends.chain(header.reached.iter().map(|it| (it.commit_seq, it.lsn)));
        let mut waiting = std::mem::take(&mut self.unnumbered).into_iter().peekable();
        for (commit_seq, end) in ends {
            while let Some(transaction) = waiting.next_if(|it| it.lsn <= end) {
                self.reading.listed.iter_mut().for_each(|it| it.1 = transaction.lsn);
                sink.filter.learn_from(&transaction);
                if sink.period.holds(transaction.time) {
                    sink.spool.push(&Transaction { commit_seq, ..transaction })?;
                }
            }
        }
        self.unnumbered = waiting.collect();
        if let Some(later) = header.reached.filter(|it| it.commit_seq > self.reached.commit_seq) {
            self.reached = later;
        }
        Ok(())
    }
}
