//! How a restore reads an archive, with any archived WAL that is laid over it.

use anyhow::Result;

use super::{RestoreOptions, replay::Replay};
use crate::{
    archive::{
        inspect::Findings,
        reader::{self, Inspected, Visitor},
        rewrite::rewrite,
    },
    commit::RestoredFrom,
    entry::Codec,
    error::damaged,
    pipeline::{blocking::Worker, chunks::Chunks},
};

pub(super) struct Reading {
    pub replay: Option<Replay>,
    pub options: RestoreOptions,
    /// Which state that gives.
    pub state: RestoredFrom,
    /// The archive's, which tells whether its data compresses.
    pub codec: Codec,
}

impl Reading {
    /// Hands the datadir's members to `visitor`, and checks them.
    pub fn visit(
        &self,
        tar: Chunks,
        worker: &Worker,
        visitor: &mut impl Visitor,
    ) -> Result<Findings> {
        let findings = match &self.replay {
            None => reader::read(tar, None, visitor)?,
            Some(replay) => {
                let mut checked = Inspected::new(visitor);
                let out_of_order =
                    || Err(damaged!("its WAL files are out of order, so it is no base"));
                rewrite(tar, out_of_order, replay.overlay(worker)?, &mut checked)?;
                checked.finish(Some(replay.stop_point.stopped_at.lsn))?
            }
        };
        match findings.damage.as_ref().map(|it| &it.reason) {
            Some(why) if !self.options.allow_damaged => return Err(damaged_database(why)),
            Some(why) => tracing::warn!("restoring a damaged database: {why}"),
            None => {}
        }
        findings.unchecked.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(findings)
    }
}

pub(super) fn damaged_database(why: &str) -> anyhow::Error {
    damaged!("{why}; --allow-damaged tries it as it is")
}
