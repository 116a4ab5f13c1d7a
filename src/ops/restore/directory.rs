//! Restores into a directory.

use std::path::PathBuf;

use anyhow::Result;

use super::reading::Reading;
use crate::{
    archive::{
        datadir::{RESTORED_FILE, target::Target, unpack::Unpacker},
        inspect::Findings,
        reader,
    },
    error::FileContext,
    files,
    pipeline::blocking,
    secondary::read::Stored,
};

pub(super) async fn write(stored: Stored, reading: Reading, dir: PathBuf) -> Result<Findings> {
    blocking::run(move |worker| {
        let target = Target::claim(&dir)?;
        let mut unpacker = Unpacker::durable(&target.staging())?;
        let (findings, _) = stored.consume(&worker, |stored| {
            let tar = reader::decode(stored, &reading.options.identities)?;
            reading.visit(tar, &worker, &mut unpacker)
        })?;
        unpacker.finish()?;
        if reading.options.marks_directory {
            let mark = target.staging().join(RESTORED_FILE);
            std::fs::write(&mark, serde_json::to_vec_pretty(&reading.state)?)
                .file("write", &mark)?;
            files::sync(&mark)?;
        }
        worker.check()?;
        target.publish()?;
        Ok(findings)
    })
    .await
}
