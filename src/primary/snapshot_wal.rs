//! Reads WAL out of a snapshot.

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;

use super::manifest::Manifest;
use crate::{
    archive::{encryption::Identities, reader, tar::TarReader},
    pipeline::blocking,
    postgres::{PAGE, lsn::Lsn, wal},
    store::Store,
};

/// A compaction checkpoints, so a snapshot keeps a WAL file or two. Further back it has none.
const MAX_BYTES: u64 = 48 << 20;

/// As much as the snapshot has of the WAL from `from` up to the manifest's `walFlushLsn`, in order,
/// each piece with its address.
pub(crate) async fn read(
    store: &Arc<dyn Store>,
    manifest: &Manifest,
    from: Lsn,
) -> Result<Vec<(Lsn, Bytes)>> {
    let is_needed = |(_, end): &(_, Lsn)| (1..=MAX_BYTES).contains(&end.0.saturating_sub(from.0));
    let Some((layout, end)) = manifest.layout.zip(manifest.flush_lsn).filter(is_needed) else {
        return Ok(Vec::new());
    };
    let snapshot = store.download(&manifest.snapshot).await?;
    blocking::run(move |worker| {
        let mut tar =
            TarReader::new(reader::decode(worker.chunks(snapshot.body), &Identities::default())?);
        let mut pieces = Vec::new();
        while let Some(member) = tar.next_member()? {
            let Some(start) = layout.parse_path(&member.path) else { continue };
            let mut page = [0; PAGE];
            for address in (start.0..end.0.min(start.0 + member.size)).step_by(PAGE) {
                tar.fill(&mut page)?;
                let wanted = from.0.saturating_sub(address) as usize
                    ..(end.0 - address).min(PAGE as u64) as usize;
                if !wanted.is_empty() && wal::is_own_page(&page, Lsn(address)) {
                    pieces.push((
                        Lsn(address + wanted.start as u64),
                        Bytes::copy_from_slice(&page[wanted]),
                    ));
                }
            }
        }
        pieces.sort_by_key(|(address, _)| *address);
        Ok(pieces)
    })
    .await
}
