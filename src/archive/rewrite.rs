//! Turns a snapshot and the WAL after it into one archive, in one pass and with no disk.
//!
//! Members are copied as they come. WAL files lose their dead pages and gain the overlay, which is
//! a stream, so they must be written in order and after `pg_control` and `PG_VERSION`. A sorted
//! snapshot gives them so. Any other has the files that came too early fetched by reading it again.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{
    datadir::is_left_out,
    overlay::Overlay,
    reader::Inspecting,
    tar::{Member, TarReader},
};
use crate::{
    error::damaged,
    pipeline::chunks::{CHUNK_BYTES, Chunks},
    postgres::{
        PAGE,
        lsn::Lsn,
        wal::{self, LiveWal, WalLayout},
    },
};

/// Writes every member of the result to `out`. `read_again` gives the same tar once more.
pub(crate) fn rewrite(
    tar: Chunks,
    read_again: impl Fn() -> Result<Chunks>,
    overlay: Overlay,
    out: &mut impl Inspecting,
) -> Result<()> {
    let mut wal = WalFiles { overlay, next_expected: None, deferred: BTreeSet::new(), mtime: 0 };
    let mut tar = TarReader::new(tar);
    while let Some(member) = tar.next_member()? {
        wal.mtime = member.mtime;
        if !member.is_dir && wal::is_file(&member.path) {
            wal.write_or_defer(&member, &mut tar, out)?;
        } else if is_left_out(&member.path) {
            out.skip(&member, &mut tar)?;
        } else {
            out.copy(&member, &mut tar)?;
        }
    }
    // Without those two files this is no datadir, as the writer will report.
    let Some(control) = out.control()? else { return Ok(()) };
    let layout = wal.layout(wal.overlay.live(control)?);
    while !wal.deferred.is_empty() {
        let deferred = std::mem::take(&mut wal.deferred);
        let first = deferred.iter().filter_map(|path| layout?.parse_path(path)).min();
        wal.create_until(first.unwrap_or(Lsn(0)), out)?;
        wal.next_expected = wal.next_expected.max(first);
        let mut tar = TarReader::new(read_again()?);
        while let Some(member) = tar.next_member()? {
            if deferred.contains(&member.path) {
                wal.write_or_defer(&member, &mut tar, out)?;
            }
        }
    }
    wal.create_until(Lsn::MAX, out)?;
    wal.overlay.finish()
}

struct WalFiles {
    overlay: Overlay,
    /// No file before this one is still to come.
    next_expected: Option<Lsn>,
    deferred: BTreeSet<String>,
    mtime: u64,
}

impl WalFiles {
    fn layout(&self, live: Option<LiveWal>) -> Option<WalLayout> {
        live.map(|live| live.layout).or(self.overlay.layout)
    }

    fn write_or_defer(
        &mut self,
        file: &Member,
        tar: &mut TarReader,
        out: &mut impl Inspecting,
    ) -> Result<()> {
        let Some(control) = out.control()? else {
            self.deferred.insert(file.path.clone());
            return Ok(());
        };
        let live = self.overlay.live(control)?;
        let place = self.layout(live).and_then(|it| Some((it, it.parse_path(&file.path)?)));
        let is_changed = |(layout, start): &(WalLayout, Lsn)| {
            live.is_some() || self.overlay.touches(*start..layout.file_after(*start))
        };
        let Some((layout, start)) = place.filter(is_changed) else { return out.copy(file, tar) };
        if file.size > layout.file_bytes {
            return Err(damaged!("{} is larger than a WAL file", file.path));
        }
        let mut first_page = [0; PAGE];
        tar.fill(&mut first_page)?;
        if live.is_some_and(|live| !live.keeps(&first_page, start)) {
            return Ok(());
        }
        let redo_file = live.map(|live| layout.file_of(live.redo));
        let skips_a_file = self.next_expected.max(redo_file).is_some_and(|next| next < start);
        if skips_a_file || self.overlay.touches(Lsn(0)..start) {
            self.deferred.insert(file.path.clone());
            return Ok(());
        }
        self.write(layout, start, out, |address, buffer| {
            let skip = if address == start { PAGE } else { 0 };
            buffer[..skip].copy_from_slice(&first_page[..skip]);
            tar.fill(&mut buffer[skip..])?;
            live.inspect(|live| live.scrub(buffer, address));
            Ok(())
        })
    }

    /// Writes the files before `limit` that the overlay needs and the snapshot lacks.
    fn create_until(&mut self, limit: Lsn, out: &mut impl Inspecting) -> Result<()> {
        while let Some((layout, next)) = self.overlay.layout.zip(self.overlay.next())
            && next < limit
        {
            self.write(layout, layout.file_of(next), out, |_, buffer| {
                buffer.fill(0);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Writes a whole file: Postgres takes a short one for the end of the log.
    fn write(
        &mut self,
        layout: WalLayout,
        start: Lsn,
        out: &mut impl Inspecting,
        mut read: impl FnMut(Lsn, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let end = layout.file_after(start);
        out.begin(&Member::file(layout.path(start), layout.file_bytes, self.mtime))?;
        let mut buffer = vec![0; CHUNK_BYTES.min(layout.file_bytes as usize)];
        for address in (start.0..end.0).step_by(buffer.len()).map(Lsn) {
            read(address, &mut buffer)?;
            self.overlay.lay(address, &mut buffer)?;
            out.write(&buffer)?;
        }
        self.next_expected = self.next_expected.max(Some(end));
        Ok(())
    }
}
