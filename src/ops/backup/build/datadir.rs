//! The methods that go through a temporary datadir.

use std::{io, path::Path};

use anyhow::{Context, Result};

use super::input::{self, Input};
use crate::{
    archive::{
        datadir::{self, pack},
        inspect::Findings,
        overlay::Overlay,
        sink::Sink,
        tar::Member,
        writer::ArchiveWriter,
    },
    engine::{Engine, tasks::Checkpoint},
    entry::{Codec, Method},
    files::Scratch,
    pipeline::blocking::Worker,
    primary::datadir::copy::Copied,
};

/// A commit as a temporary datadir.
pub(super) struct Restored {
    dir: Scratch,
    copied: Copied,
    members: Vec<Member>,
    pub method: Method,
    pub codec: Codec,
}

impl Restored {
    pub fn new(input: Input, worker: &Worker, scratch_dir: Option<&Path>) -> Result<Self> {
        let dir = Scratch::new(scratch_dir)?;
        let copied = input.unpack(worker, dir.path())?;
        let members = pack::members(dir.path())?;
        let codec = pack::choose_codec(dir.path(), &members)?;
        Ok(Self { dir, copied, members, method: Method::Datadir, codec })
    }

    pub fn bytes(&self) -> u64 {
        self.members.iter().map(|member| member.size).sum()
    }

    /// Lets Postgres fold the WAL into the tables.
    ///
    /// A damaged database is left as it is. Postgres would take a broken record for the end of the
    /// log, and its checkpoint would leave no trace of the commits that were lost.
    pub fn checkpoint(mut self, worker: &Worker, engine: &Engine) -> Result<Self> {
        if self.write(Box::new(&mut io::sink()))?.damage.is_some() {
            tracing::warn!("the database is damaged, so it is stored as it is, with no checkpoint");
            return Ok(self);
        }
        let datadir = self.dir.path();
        engine.run(worker, datadir, &Checkpoint, |()| Ok(())).context(
            "the checkpoint failed, and nothing was stored (--method stream needs none)",
        )?;
        let no_further_wal = Overlay::new(None, None, None, Box::new(std::iter::empty()));
        datadir::wal::apply(datadir, no_further_wal)?;
        let members = pack::members(datadir)?;
        // Its WAL is no longer the primary's, so the archive names no place in it.
        self.copied.manifest.flush_lsn = None;
        self.copied.manifest.segments.clear();
        Ok(Self { members, method: Method::Checkpoint, ..self })
    }

    pub fn write(&self, out: Box<dyn Sink + '_>) -> Result<Findings> {
        let mut archive = ArchiveWriter::new(out);
        pack::write(self.dir.path(), &self.members, &mut archive)?;
        input::finish(archive, &self.copied)
    }
}
