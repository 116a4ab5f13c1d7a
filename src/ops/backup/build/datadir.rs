//! The methods that go through a temporary datadir.

use std::{io, path::Path};

use anyhow::{Context, Result};

use super::source::Source;
use crate::{
    archive::{
        datadir::{self, pack, unpack::Unpacker},
        encryption::Identities,
        inspect::Findings,
        overlay::Overlay,
        reader,
        sink::Sink,
        tar::Member,
        writer::{ArchiveWriter, Packing},
    },
    commit::Commit,
    engine::{Engine, tasks::Checkpoint},
    entry::{Codec, Method},
    files::Scratch,
    pipeline::blocking::Worker,
    postgres::lsn::Lsn,
    secondary::write::{Uploader, Written},
    store::Upload,
};

/// A commit as a temporary datadir.
pub(super) struct Restored {
    dir: Scratch,
    commit: Commit,
    /// `None` once the datadir's WAL is no longer the primary's.
    end_lsn: Option<Lsn>,
    members: Vec<Member>,
    pub method: Method,
    pub codec: Codec,
    pub bytes: u64,
}

impl Restored {
    pub fn new(source: Source, worker: &Worker, scratch_dir: Option<&Path>) -> Result<Self> {
        let dir = Scratch::new(scratch_dir)?;
        let (stored, overlay, manifest) = source.split(worker)?;
        let mut unpacker = Unpacker::temporary(dir.path());
        let found =
            reader::read(reader::decode(stored, &Identities::default())?, None, &mut unpacker)?;
        unpacker.finish()?;
        datadir::wal::apply(dir.path(), overlay)?;
        let members = pack::members(dir.path())?;
        let codec = pack::choose_codec(dir.path(), &members)?;
        let (end_lsn, commit) = (manifest.end_lsn(), manifest.commit);
        Ok(Self {
            dir,
            commit,
            end_lsn,
            members,
            method: Method::Datadir,
            codec,
            bytes: found.bytes,
        })
    }

    /// Lets Postgres fold the WAL into the tables.
    ///
    /// A damaged database is left as it is. Postgres would take a broken record for the end of the
    /// log, and its checkpoint would leave no trace of the commits that were lost.
    pub fn checkpoint(self, worker: &Worker, engine: &Engine) -> Result<Self> {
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
        Ok(Self { end_lsn: None, members, method: Method::Checkpoint, ..self })
    }

    pub fn pack(
        self,
        worker: Worker,
        packing: &Packing,
        upload: Box<dyn Upload>,
    ) -> Result<(Findings, Written)> {
        let mut uploader = Uploader::new(upload, worker);
        let findings = self.write(packing.wrap(Box::new(&mut uploader), None)?)?;
        Ok((findings, uploader.close()?))
    }

    fn write(&self, out: Box<dyn Sink + '_>) -> Result<Findings> {
        let mut archive = ArchiveWriter::new(out);
        pack::write(self.dir.path(), &self.members, &mut archive)?;
        archive.finish(&self.commit, self.end_lsn)
    }
}
