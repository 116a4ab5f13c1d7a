//! Restores into a directory.

use std::path::PathBuf;

use anyhow::Result;

use super::source::Source;
use crate::{
    archive::{
        datadir::{target::Target, unpack::Unpacker},
        inspect::Findings,
        reader,
    },
    pipeline::blocking,
};

pub(super) async fn write(
    Source { stored, reading, .. }: Source,
    dir: PathBuf,
) -> Result<Findings> {
    blocking::run(move |worker| {
        let target = Target::claim(&dir)?;
        let mut unpacker = Unpacker::durable(&target.staging())?;
        let (findings, _) = stored.consume(&worker, |stored| {
            reading.visit(
                reader::decode(stored, &reading.options.identities)?,
                &worker,
                &mut unpacker,
            )
        })?;
        unpacker.finish()?;
        worker.check()?;
        target.publish()?;
        Ok(findings)
    })
    .await
}
