//! Reads a datadir's WAL files while its app may be writing, recycling and removing them.

use anyhow::Result;

use super::root::Root;
use crate::{
    archive::datadir,
    error::FileContext,
    files::{self, unless_gone},
    postgres::{
        PAGE,
        control::{Control, ControlFile},
        log_end::{LogEnd, LogScan, Tail},
        lsn::Lsn,
        records::{Record, RecordId, RecordReader},
        wal::{WalLayout, is_own_page},
    },
};

const READ_BYTES: usize = 128 << 10;

/// Takes bytes of the log and their address. Only those up to the scan's end are final.
pub(super) type Keep<'a> = dyn FnMut(Lsn, &[u8]) -> Result<()> + 'a;

/// The WAL from the checkpoint that `pg_control` named when the datadir was opened.
pub(super) struct Log<'a> {
    root: &'a Root,
    pub scan: LogScan,
}

pub(super) enum Ending {
    /// With `pg_control` as it was then.
    Reached(ControlFile, LogEnd),
    /// A checkpoint removed WAL that had not been read.
    Missed,
}

impl<'a> Log<'a> {
    /// `None` for a version of Postgres whose WAL we cannot read.
    pub fn new(root: &'a Root) -> Option<Self> {
        let Control::Known(cluster, version) = root.control.control else { return None };
        Some(Self { root, scan: LogScan::new(cluster, version) })
    }

    pub fn layout(&self) -> WalLayout {
        self.scan.cluster.wal
    }

    /// Skips what an `earlier` scan has read, if that was of this very log.
    pub fn continue_from(&mut self, earlier: LogScan) -> Result<()> {
        if let Some(last) = earlier.last_record.filter(|_| earlier.cluster == self.scan.cluster)
            && self.find(last.start, |_| true)? == Some(last)
        {
            self.scan = earlier;
        }
        Ok(())
    }

    /// Reads the records that have been written since the last call.
    pub fn read_on(&mut self, keep: &mut Keep) -> Result<()> {
        self.scan.resume();
        let mut address = self.scan.end().page();
        // What was read before stays as it was, since its file may have been recycled since.
        let new_from = if self.scan.last_record.is_some() { self.scan.end() } else { address };
        while self.scan.tail == Tail::Unread {
            let Some(pages) = self.pages_at(address)? else { return Ok(()) };
            if pages.is_empty() {
                // Postgres gives a WAL file its full size before it names it.
                self.scan.tail = Tail::LostUpTo(self.layout().file_after(address));
                break;
            }
            self.scan.push(address, &pages);
            let from = new_from.max(address);
            keep(from, &pages[(from.0 - address.0) as usize..])?;
            address = Lsn(address.0 + pages.len() as u64).max(self.scan.end().page());
        }
        Ok(())
    }

    /// Reads all that had been written when this was called.
    ///
    /// A record that is being written looks like a break, so a break counts only if it is still
    /// there after the evidence for it has been seen.
    pub fn read_to_end(&mut self, keep: &mut Keep) -> Result<Ending> {
        let mut suspected_at = None;
        loop {
            self.read_on(keep)?;
            self.look_past_end()?;
            // A file goes only after pg_control has moved past it, so this is read last.
            let control = self.root.current_control()?;
            let end = self.scan.conclude(&control);
            if end.damage.is_some()
                && suspected_at.replace(self.scan.end()) != Some(self.scan.end())
            {
                continue;
            }
            return Ok(match end.damage.is_some() && control != self.root.control {
                true => Ending::Missed,
                false => Ending::Reached(control, end),
            });
        }
    }

    /// Looks for whole records after a break, in this file and the later ones.
    fn look_past_end(&mut self) -> Result<()> {
        if matches!(self.scan.tail, Tail::Blank | Tail::LostUpTo(_)) {
            return Ok(());
        }
        self.scan.tail = Tail::Broken;
        let (end, layout) = (self.scan.end(), self.layout());
        for (start, _) in datadir::wal::files(&self.root.path, layout)? {
            let is_current = start == layout.file_of(end);
            if !is_current && (start < end || !self.is_in_use(start)?) {
                continue;
            }
            let mut address = start.max(end.page());
            while self.scan.tail == Tail::Broken
                && address < layout.file_after(start)
                && let Some(pages) = self.pages_at(address)?.filter(|it| !it.is_empty())
            {
                self.scan.push(address, &pages);
                address.0 += pages.len() as u64;
            }
        }
        Ok(())
    }

    /// Whether the file at `start` has been written to under this name.
    pub fn is_in_use(&self, start: Lsn) -> Result<bool> {
        Ok(self.pages_at(start)?.is_some_and(|pages| is_own_page(&pages, start)))
    }

    /// The first wanted record from `start` on, where a record must begin.
    pub fn find(&self, start: Lsn, is_wanted: impl Fn(&Record) -> bool) -> Result<Option<Record>> {
        let (mut reader, mut found) = (RecordReader::new(self.layout(), start), None);
        while found.is_none() && !reader.is_broken() {
            let address = reader.position().page();
            let Some(pages) = self.pages_at(address)?.filter(|it| is_own_page(it, address)) else {
                break;
            };
            reader
                .push(address, &pages, |record| found = found.or(Some(record).filter(&is_wanted)));
        }
        Ok(found)
    }

    /// Whether the log, which reaches past `record`, is known to have another in its place. It is not
    /// where a checkpoint has removed that part.
    pub fn lacks(&self, record: RecordId) -> Result<bool> {
        let is_there = |lsn: Lsn| {
            anyhow::Ok(self.pages_at(lsn.page())?.is_some_and(|it| is_own_page(&it, lsn.page())))
        };
        // Only the next record tells where this one starts.
        let Some(next) = self.find(record.end_lsn, |_| true)? else {
            return is_there(record.end_lsn);
        };
        let found = self.find(next.previous, |_| true)?;
        Ok(found.is_some_and(|it| it.id() != record))
    }

    /// Some whole pages from `address` on, or none past the end of a file that is too short. `None`
    /// if there is no such file.
    pub fn pages_at(&self, address: Lsn) -> Result<Option<Vec<u8>>> {
        let (layout, path) = (self.layout(), self.root.path.join(self.layout().path(address)));
        let opened = unless_gone(files::open_regular(&path)).file("read", &path)?;
        let Some((file, _)) = opened else { return Ok(None) };
        let left = layout.file_after(address).0 - address.0;
        let mut pages = vec![0; left.min(READ_BYTES as u64) as usize];
        let read = files::read_at(&file, &mut pages, address.0 % layout.file_bytes);
        pages.truncate(read.file("read", &path)? / PAGE * PAGE);
        Ok(Some(pages))
    }
}
