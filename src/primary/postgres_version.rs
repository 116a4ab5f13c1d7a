//! Reads the version of Postgres from the start of a snapshot.

use anyhow::Result;

use super::{Primary, manifest::Manifest};
use crate::{
    archive::{encryption::Identities, inspect::VERSION_FILE, reader, tar::TarReader},
    pipeline::blocking,
};

/// The datadir and each database in it have a version file, so one comes early in any order.
const MAX_BYTES: u64 = 64 << 20;

/// The major version, or `None` if the start of the snapshot does not tell.
pub(crate) async fn read(primary: &Primary, manifest: &Manifest) -> Result<Option<String>> {
    let snapshot = primary.source.snapshot(manifest).await?;
    blocking::run(move |worker| {
        let plain = reader::decode(worker.chunks(snapshot.body), &Identities::default())?;
        let (mut tar, mut skipped) = (TarReader::new(plain), 0);
        while let Some(member) = tar.next_member()? {
            if member.path.rsplit('/').next() == Some(VERSION_FILE) {
                let mut text = [0; 16];
                tar.fill(&mut text)?;
                return Ok(Some(String::from_utf8_lossy(&text).trim_matches(['\0', '\n']).into()));
            }
            skipped += member.size;
            if skipped > MAX_BYTES {
                break;
            }
        }
        Ok(None)
    })
    .await
}
