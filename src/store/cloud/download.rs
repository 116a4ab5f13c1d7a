//! Reads a large object as parallel ranges. A range that breaks off goes on where it stopped.

use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use futures::{FutureExt, StreamExt, future, stream};
use http::Method;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Cloud,
    reply::Failure,
    request::{Action, Call},
    retry::Importance,
    version,
};
use crate::store::{Download, Role, Store, StoreErrorKind, Version};

pub(crate) const RANGE_BYTES: u64 = 2 << 20;
const IN_FLIGHT: usize = 8;
/// Lower, because a run that reads a primary also uploads, within one bound on memory.
const IN_FLIGHT_FROM_PRIMARY: usize = 6;

/// One version of an object.
#[derive(Clone)]
struct ObjectVersion {
    store: Cloud,
    key: String,
    version: Version,
    size: u64,
}

pub(super) async fn start(store: &Cloud, key: &str) -> Result<Download> {
    let (object, first) = fetch_range(store, key, 0..RANGE_BYTES, Importance::Normal).await?;
    let (size, received) = (object.size, first.len() as u64);
    let rest = (received..size).step_by(RANGE_BYTES as usize).map(move |start| {
        let range = start..size.min(start.saturating_add(RANGE_BYTES));
        let task = AbortOnDropHandle::new(tokio::spawn(object.clone().read(range)));
        async move { task.await? }.boxed()
    });
    let ranges = std::iter::once(future::ok(first).boxed()).chain(rest);
    let max = if store.bucket.role == Role::Primary { IN_FLIGHT_FROM_PRIMARY } else { IN_FLIGHT };
    Ok(Download { size, body: stream::iter(ranges).buffered(max).boxed() })
}

impl ObjectVersion {
    async fn read(self, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = Vec::new();
        loop {
            let rest = range.start + bytes.len() as u64..range.end;
            let (current, piece) =
                fetch_range(&self.store, &self.key, rest, Importance::Transfer).await?;
            if (&current.version, current.size) != (&self.version, self.size) {
                let message = format!("{} changed while it was read", self.store.url(&self.key));
                return Err(StoreErrorKind::Missing.error(message));
            }
            if bytes.is_empty() {
                bytes = piece.into();
            } else {
                bytes.extend_from_slice(&piece);
            }
            if bytes.len() as u64 == range.end - range.start {
                return Ok(bytes.into());
            }
        }
    }
}

/// Reads as much of `range` as one reply brings: at least a byte, unless the object is empty.
async fn fetch_range(
    store: &Cloud,
    key: &str,
    range: Range<u64>,
    importance: Importance,
) -> Result<(ObjectVersion, Bytes)> {
    let call = Call::object(Action::Read, Method::GET, key)
        .header("range", format!("bytes={}-{}", range.start, range.end - 1))
        .limit(range.end - range.start)
        .importance(importance)
        .resumable();
    let object =
        |version, size| ObjectVersion { store: store.clone(), key: key.into(), version, size };
    let wrong_range =
        || store.explain(&call, Failure::unexpected("is not the range that was asked for"));
    let reply = match store.send(&call).await {
        // An empty object has no first byte, and one that shrank has no later one.
        Err(failure) if failure.status() == Some(416) => {
            return Ok((object(Version::default(), 0), Bytes::new()));
        }
        Err(Failure::TooLarge { .. }) => return Err(wrong_range()),
        sent => store.optional(&call, sent).await?.ok_or_else(|| store.missing(key))?,
    };
    let received = reply.body.len() as u64;
    let (start, size) = match reply.header("content-range").filter(|_| reply.status == 206) {
        Some(header) => start_and_size(header),
        None => super::size(&reply).map(|size| (0, size)),
    }
    .ok_or_else(wrong_range)?;
    if start != range.start || start + received > size || received == 0 && size > 0 {
        return Err(wrong_range());
    }
    Ok((object(version(&reply), size), reply.body))
}

/// Reads `bytes 0-99/1000`.
fn start_and_size(content_range: &str) -> Option<(u64, u64)> {
    let (range, size) = content_range.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}
