//! Reads a commit's WAL segments as one checked stream.

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::{commit::Segment, error::damaged, store::Store};

/// About where zeropg compacts. One segment has no cap, since a bulk load is one commit.
const MAX_BUFFERED_BYTES: u64 = 16 << 20;
const IN_FLIGHT: usize = 16;

/// Fetches the first segments at once, before a compaction can delete them, and the rest as they
/// are read. A segment's CRC is checked at its end, so trust nothing until the stream has ended.
pub(crate) async fn read(
    store: &Arc<dyn Store>,
    segments: &[Segment],
) -> Result<BoxStream<'static, Result<Bytes>>> {
    let mut total = 0;
    let fits = |segment: &&Segment| {
        total += segment.size();
        total <= MAX_BUFFERED_BYTES
    };
    let (early, late) = segments.split_at(segments.iter().take_while(fits).count());
    let open = |segments: &[Segment]| -> Vec<_> {
        segments.iter().map(|segment| checked(store.clone(), segment.clone())).collect()
    };
    let fetches: Vec<_> = open(early).into_iter().map(|it| it.try_collect::<Vec<_>>()).collect();
    let late = open(late);
    let buffered: Vec<Bytes> = stream::iter(fetches).buffered(IN_FLIGHT).try_concat().await?;
    Ok(stream::iter(buffered).map(Ok).chain(stream::iter(late).flatten()).boxed())
}

fn checked(store: Arc<dyn Store>, segment: Segment) -> BoxStream<'static, Result<Bytes>> {
    let open = async move {
        let download = store.download(&segment.key).await?;
        let (url, size) = (store.url(&segment.key), segment.size());
        if download.size != size {
            return Err(damaged!("the WAL segment {url} has {} bytes, not {size}", download.size));
        }
        let start = (download.body, crc32fast::Hasher::new(), url);
        Ok(stream::try_unfold(start, move |(mut body, mut crc, url)| async move {
            match body.try_next().await? {
                Some(piece) => {
                    crc.update(&piece);
                    Ok(Some((piece, (body, crc, url))))
                }
                None if crc.finalize() == segment.crc32 => Ok(None),
                None => Err(damaged!("the WAL segment {url} fails its CRC")),
            }
        }))
    };
    stream::once(open).try_flatten().boxed()
}
