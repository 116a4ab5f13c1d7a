//! Restores into a directory.

use std::path::PathBuf;

use anyhow::Result;

use super::source::Source;
use crate::{
    archive::{
        datadir::{RESTORED_FILE, target::Target, unpack::Unpacker},
        inspect::Findings,
        reader,
    },
    error::FileContext,
    files,
    pipeline::blocking,
};

pub(super) async fn write(
    Source { stored, reading, state }: Source,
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
        if reading.options.marks_directory {
            let mark = target.staging().join(RESTORED_FILE);
            std::fs::write(&mark, serde_json::to_vec_pretty(&state)?).file("write", &mark)?;
            files::sync(&mark)?;
        }
        worker.check()?;
        target.publish()?;
        Ok(findings)
    })
    .await
}
