//! Finds where a datadir's WAL ends, and tells an end from a break.
//!
//! Postgres takes the first record that it cannot read for the end of the log. That is right after
//! a kill, which can cut the last record short. With a whole record further on, commits were lost.

use chrono::TimeDelta;

use super::{
    PAGE,
    body::{Body, manager},
    control::{Cluster, ControlFile},
    lsn::Lsn,
    records::{Record, RecordReader},
    u32_at, u64_at,
    version::Layout,
    wal::is_own_page,
};
use crate::time::Time;

const PARAMETER_CHANGE: u8 = 0x60;
const FULL_PAGE_WRITES_CHANGE: u8 = 0x80;

/// Reads a log from a checkpoint's redo point on.
#[derive(Clone)]
pub(crate) struct LogScan {
    pub cluster: Cluster,
    pub version: &'static Layout,
    reader: RecordReader,
    pub last_record: Option<Record>,
    last_commit: Option<Time>,
    /// Whether a record has turned `full_page_writes` off, or `wal_level` down to `minimal`.
    pub has_unlogged_writes: bool,
    pub tail: Tail,
}

/// What follows the last whole record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Tail {
    /// More bytes must be read to tell.
    Unread,
    /// Zeros, as Postgres leaves them.
    Blank,
    /// Something that is no record.
    Broken,
    /// The same, and the log is known to have gone on to here.
    LostUpTo(Lsn),
}

/// The state that a log brings its database to.
#[derive(Debug, Clone)]
pub(crate) struct LogEnd {
    /// The end of the last record that replay reaches.
    pub readable_to: Lsn,
    /// Where the log should end. Only a damaged one ends earlier.
    pub written_to: Lsn,
    /// No commit in it is later.
    pub time: Time,
    pub damage: Option<String>,
}

impl LogScan {
    pub fn new(cluster: Cluster, version: &'static Layout) -> Self {
        Self {
            cluster,
            version,
            reader: reader(cluster, version, cluster.redo, None),
            last_record: None,
            last_commit: None,
            has_unlogged_writes: false,
            tail: Tail::Unread,
        }
    }

    pub fn end(&self) -> Lsn {
        self.reader.whole_to()
    }

    /// Forgets what followed the last whole record, since the writer may have replaced it.
    pub fn resume(&mut self) {
        let previous = self.last_record.map(|record| record.start);
        self.reader = reader(self.cluster, self.version, self.end(), previous);
        self.tail = Tail::Unread;
    }

    /// Reads whole pages, which lie at `address` and after all that came before.
    pub fn push(&mut self, address: Lsn, pages: &[u8]) {
        if self.tail == Tail::Unread {
            self.read_records(address, pages);
        }
        if self.tail == Tail::Broken
            && let Some(record) = self.find_later_record(address, pages)
        {
            self.tail = Tail::LostUpTo(record.end);
        }
    }

    fn read_records(&mut self, address: Lsn, pages: &[u8]) {
        let next = self.reader.position();
        let page = next.page().0.checked_sub(address.0).map(|at| pages.get(at as usize..));
        match page {
            Some(None | Some([])) => return,
            // The reader does not see the header of a page that it starts in.
            Some(Some(page)) if is_own_page(page, next.page()) => {}
            _ => return self.tail = Tail::Broken,
        }
        self.reader.push_with_bodies(address, pages, |record, bytes, _| {
            self.last_record = Some(record);
            self.last_commit = self.last_commit.max(record.commit_time);
            self.has_unlogged_writes |= Body::parse(bytes).is_some_and(|it| stops_logging(&it));
        });
        if self.reader.is_broken() {
            let rest_of_page = self
                .end()
                .0
                .checked_sub(address.0)
                .and_then(|at| pages.get(at as usize..(at as usize).next_multiple_of(PAGE)));
            let is_blank = |rest: &[u8]| !rest.is_empty() && rest.iter().all(|byte| *byte == 0);
            self.tail = if rest_of_page.is_some_and(is_blank) { Tail::Blank } else { Tail::Broken };
        }
    }

    /// A whole record in `pages` that links back to the break, or to a place after it.
    fn find_later_record(&self, address: Lsn, pages: &[u8]) -> Option<Record> {
        let own_pages = (0..pages.len())
            .step_by(PAGE)
            .filter(|at| is_own_page(&pages[*at..], Lsn(address.0 + *at as u64)));
        own_pages.flat_map(|page| (page..page + PAGE).step_by(8)).find_map(|at| {
            let (start, previous) = (Lsn(address.0 + at as u64), Lsn(u64_at(pages, at + 8)));
            if !(self.end()..start).contains(&previous) {
                return None;
            }
            let mut found = None;
            let mut reader = RecordReader::new(self.cluster.wal, start);
            reader.push(address, pages, |record| found = found.or(Some(record)));
            found
        })
    }

    /// `control` is the control file as it is now. Its checkpoint may be a later one.
    pub fn conclude(&self, control: &ControlFile) -> LogEnd {
        let (end, checkpoint) = (self.end(), control.checkpoint());
        let last_start = self.last_record.map(|record| record.start);
        let damage = match self.tail {
            Tail::LostUpTo(later) => {
                Some(format!("the WAL breaks at {end}, and goes on to {later}"))
            }
            _ if end <= checkpoint => {
                Some(format!("the WAL ends at {end}, before its checkpoint at {checkpoint}"))
            }
            _ if control.is_shut_down()
                && checkpoint == self.cluster.checkpoint
                && last_start > Some(checkpoint)
                && self.last_commit.is_some() =>
            {
                Some("pg_control says that it was shut down, but its WAL has later commits".into())
            }
            _ => None,
        };
        // A checkpoint's time is cut to the second, and commits before it may lie within that.
        let checkpoint_time = control.checkpoint_time() + TimeDelta::milliseconds(999);
        LogEnd {
            readable_to: end,
            written_to: if let Tail::LostUpTo(later) = self.tail { later } else { end },
            time: self.last_commit.map_or(checkpoint_time, |time| time.max(checkpoint_time)),
            damage,
        }
    }
}

fn reader(cluster: Cluster, version: &Layout, start: Lsn, previous: Option<Lsn>) -> RecordReader {
    let reader = RecordReader::new(cluster.wal, start).after(previous).written_by(version);
    reader.keeping_bodies(|manager| manager == manager::XLOG)
}

fn stops_logging(body: &Body) -> bool {
    const WAL_LEVEL_AT: usize = 20;
    match body.info & 0xF0 {
        FULL_PAGE_WRITES_CHANGE => body.main == [0],
        PARAMETER_CHANGE => u32_at(body.main, WAL_LEVEL_AT) == 0,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::{synthetic::Log, wal::WalLayout};

    fn random_log(rng: &mut fastrand::Rng) -> Log {
        let mut log = Log::new(WalLayout::new(1, 32 << 10).unwrap());
        for _ in 0..rng.usize(2..30) {
            let max_bytes = [8, 200, 9000][rng.usize(..3)];
            log.data(&vec![rng.u8(1..); rng.usize(..max_bytes)]);
        }
        log.commit(Time::default());
        log
    }

    fn scan(log: &Log, mut bytes: Vec<u8>) -> LogScan {
        let (redo, wal) = (log.records[0].start, log.layout);
        let cluster = Cluster { checkpoint: redo, redo, wal, has_checksums: true };
        let mut scan = LogScan::new(cluster, Layout::synthetic());
        bytes.resize(bytes.len().next_multiple_of(PAGE) + PAGE, 0);
        scan.push(log.start, &bytes);
        scan
    }

    #[test]
    fn a_log_that_a_kill_cut_short_has_lost_nothing() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let log = random_log(rng);
            let length = rng.usize(..log.bytes.len());
            let found = scan(&log, log.bytes[..length].to_vec());
            assert!(matches!(found.tail, Tail::Blank | Tail::Broken), "seed {seed}");
            let cut = Lsn(log.start.0 + length as u64);
            let whole = log.records.iter().rfind(|record| record.end <= cut);
            assert!(Some(found.end()) >= whole.map(|record| record.end), "seed {seed}");
        }
    }

    #[test]
    fn a_flipped_bit_before_the_last_record_is_a_loss() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let log = random_log(rng);
            let hit = log.records[rng.usize(..log.records.len() - 1)];
            let mut bytes = log.bytes.clone();
            bytes[(hit.start.0 - log.start.0) as usize + rng.usize(..8)] ^= 1 << rng.u8(..8);
            let found = scan(&log, bytes);
            assert!(found.end() <= hit.start, "seed {seed}");
            assert!(matches!(found.tail, Tail::LostUpTo(end) if end > hit.end), "seed {seed}");
        }
    }
}
