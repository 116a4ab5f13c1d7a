//! Packs small chunks, unchanged, into larger objects, so that a restore needs few requests.
//!
//! A pack holds a fixed range of numbers, so any follower would write the same one. It is published
//! before its parts are deleted.

use std::sync::Arc;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::chain::{self, Chain, Span};
use crate::{
    error::damaged,
    store::{Condition, Store},
};

pub(crate) const SMALL_PACK: u64 = 32;
const LARGE_PACK: u64 = 32 * SMALL_PACK;
const MAX_PACK_BYTES: u64 = 16 << 20;

/// Packs every full range before the last chunk, and deletes what packs have replaced.
pub(crate) async fn pack_full_ranges(store: &Arc<dyn Store>) -> Result<()> {
    let mut chain = Chain::list(store, 1).await?;
    for count in [LARGE_PACK, SMALL_PACK] {
        let range = |span: &Span| (span.first - 1) / count;
        let groups = chain.spans.chunk_by(|a, b| range(a) == range(b));
        let packs: Vec<_> =
            groups.filter_map(|group| pack_of(group, count, chain.last())).collect();
        let mut wrote = false;
        for pack in packs {
            let slots: Vec<_> = chain.read(pack.first, pack.last).try_collect().await?;
            // A range with a defect stays as it is, for `verify` to report.
            let Ok(chunks) = slots.into_iter().collect::<Result<Vec<_>, _>>() else { continue };
            if chunks
                .windows(2)
                .all(|pair| pair[1].header.opens_window() || pair[1].follows(&pair[0]))
            {
                let bytes: Vec<_> =
                    chunks.iter().flat_map(|it| it.bytes()).map(|it| &it[..]).collect();
                store.put(&pack.key(), bytes.concat().into(), Condition::Absent).await?;
                wrote = true;
            }
        }
        if wrote {
            chain = Chain::list(store, 1).await?;
        }
    }
    for pack in &chain.spans {
        let replaced: Vec<_> =
            chain.shadowed.iter().filter(|it| pack.covers(**it)).copied().collect();
        if !replaced.is_empty() {
            // Read back, since it is about to be the only copy.
            let slots = chain::load(store.clone(), *pack).await?;
            slots
                .into_iter()
                .try_for_each(|slot| slot.map(drop))
                .map_err(|why| damaged!("{why}"))?;
            delete(store, replaced).await?;
        }
    }
    Ok(())
}

/// The pack that `group` would make, if it is a whole range of `count` that is worth packing.
fn pack_of(group: &[Span], count: u64, head: u64) -> Option<Span> {
    let size = group.iter().fold(0, |sum: u64, span| sum.saturating_add(span.size));
    let pack = Span { first: group.first()?.first, last: group.last()?.last, size };
    let held: u64 = group.iter().map(|span| span.last - span.first + 1).sum();
    let is_whole = held == count && pack.last - pack.first + 1 == count;
    (is_whole && group.len() > 1 && pack.last < head && size <= MAX_PACK_BYTES).then_some(pack)
}

pub(crate) async fn delete(store: &Arc<dyn Store>, spans: Vec<Span>) -> Result<()> {
    let delete = |span: Span| async move { store.delete(&span.key()).await };
    stream::iter(spans).map(delete).buffered(16).try_collect().await
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        archive::encryption::Recipients,
        secondary::{Secondary, wal::chunk::Chunk},
        store::StoreConfig,
    };

    #[tokio::test]
    async fn packs_are_packed_again_so_that_a_thousand_commits_are_one_object() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("wal")).unwrap();
        let (count, mut hashes) = (2 * LARGE_PACK + SMALL_PACK + 5, Vec::new());
        let store = Secondary::open(&StoreConfig::new(dir.path().to_string_lossy())).await;
        let store = store.unwrap().store;
        for number in 1..=count {
            let header = json!({
                "number": number, "previous": hashes.last(), "encrypted": false, "commits": [],
                "startLsn": format!("0/{number:X}0"), "endLsn": format!("0/{:X}0", number + 1),
                "window": {
                    "firstChunk": 1, "generation": "g", "startLsn": "0/10", "timeline": 1,
                    "fileBytes": 16384,
                    "base": { "commitSeq": 1, "committedAt": "2026-06-13T02:00:05.123Z" },
                },
            });
            let header = serde_json::from_value(header).unwrap();
            let chunk = Chunk::build(header, &[7; 16], &Recipients::default()).unwrap();
            let key = Span { first: number, last: number, size: 0 }.key();
            std::fs::write(dir.path().join(key), chunk.bytes().unwrap()).unwrap();
            hashes.push(chunk.hash);
            if number == 3 * SMALL_PACK + 1 || number == count {
                pack_full_ranges(&store).await.unwrap();
            }
        }
        let chain = Chain::list(&store, 1).await.unwrap();
        let held: Vec<_> = chain.spans.iter().map(|span| span.last - span.first + 1).collect();
        assert_eq!((held, chain.shadowed.len()), (vec![1024, 1024, 32, 1, 1, 1, 1, 1], 0));
        let read = chain.read(1, count).map_ok(|slot| slot.unwrap().hash);
        assert_eq!(read.try_collect::<Vec<_>>().await.unwrap(), hashes);
    }
}
