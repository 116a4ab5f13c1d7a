//! Sorts the versions of the WAL objects into chains.
//!
//! A follower that finds its chunks gone uses their numbers again. So, in the order of writing, a
//! chain ends where a sound chunk comes whose number another chunk has had.

use std::collections::BTreeMap;

use anyhow::Result;

use super::versions::Original;
use crate::{
    entry::Sha256,
    error::{self, ErrorKind},
    secondary::wal::{chain::Span, chunk::Chunk},
    store::{ObjectHistory, Store},
    time::Time,
};

/// Twice what the follower writes in one chunk.
const MAX_OBJECT_BYTES: u64 = 256 << 20;

#[derive(Clone, Default)]
pub(super) struct StoredChain<'a> {
    /// The first version that each key got, by key.
    objects: BTreeMap<&'a str, (Span, Original<'a>)>,
    /// When the next chain began.
    pub ended_at: Time,
}

#[derive(PartialEq)]
enum Contents {
    /// The hash is that of its first chunk.
    Chunks(Sha256),
    TooLargeToRead,
    Junk,
}

/// The chains that were replaced, oldest first, and the present one.
pub(super) async fn split<'a>(
    store: &dyn Store,
    histories: &'a [ObjectHistory],
) -> Result<(Vec<StoredChain<'a>>, StoredChain<'a>)> {
    let mut writes = Vec::new();
    for history in histories {
        let Some(span) = Span::parse(&history.key, 0) else { continue };
        let versions = history.versions.iter().rev();
        writes.extend(versions.map(|version| (span, Original { history, version })));
    }
    // S3 gives times to the second, and a pack is written after its chunks.
    writes.sort_by_key(|(span, it)| (it.version.written_at, span.last, span.last - span.first));

    let (mut earlier, mut chain) = (Vec::new(), StoredChain::default());
    for (span, write) in writes {
        if chain.has_taken(span, write) && is_new_wal(store, write).await? {
            earlier.push(StoredChain { ended_at: write.version.written_at, ..chain.clone() });
            chain.objects.retain(|_, (held, _)| held.last < span.first);
        }
        chain.objects.entry(write.key()).or_insert((span, write));
    }
    Ok((earlier, chain))
}

impl<'a> StoredChain<'a> {
    pub fn objects(&self) -> Vec<Original<'a>> {
        self.objects.values().map(|it| it.1).collect()
    }

    /// The objects that no pack has replaced.
    pub fn without_packed(&self) -> Vec<Original<'a>> {
        let packs: Vec<_> = self.packs().map(|it| it.0).collect();
        let is_packed = |span: Span| packs.iter().any(|pack| *pack != span && pack.covers(span));
        self.objects.values().filter(|it| !is_packed(it.0)).map(|it| it.1).collect()
    }

    fn packs(&self) -> impl Iterator<Item = &(Span, Original<'a>)> {
        self.objects.values().filter(|(span, _)| span.first < span.last)
    }

    /// Whether `write` comes at a place that this chain has filled.
    fn has_taken(&self, span: Span, write: Original) -> bool {
        if span.first < span.last {
            return self.objects.contains_key(write.key());
        }
        // A slow follower may write a chunk that another has packed. That begins nothing.
        let was_there = |pack: &Original| {
            pack.deleted_at().is_none_or(|deleted| deleted > write.version.written_at)
        };
        self.objects.values().next_back().is_some_and(|(last, _)| span.first <= last.last)
            && !self.packs().any(|(held, pack)| held.covers(span) && was_there(pack))
    }
}

/// False for a thief's junk, and for what an undelete or a copy has put back.
async fn is_new_wal(store: &dyn Store, write: Original<'_>) -> Result<bool> {
    let contents = read(store, write).await?;
    if contents == Contents::Junk {
        return Ok(false);
    }
    let versions = write.history.versions.iter();
    for version in versions.skip_while(|it| !std::ptr::eq(*it, write.version)).skip(1) {
        if read(store, Original { version, ..write }).await? == contents {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn read(store: &dyn Store, object: Original<'_>) -> Result<Contents> {
    match store.get_version(object.history, object.version, MAX_OBJECT_BYTES).await {
        Ok(mut bytes) => {
            Ok(Chunk::take(&mut bytes).map_or(Contents::Junk, |it| Contents::Chunks(it.hash)))
        }
        Err(error) if error::kind(&error) == ErrorKind::Damaged => Ok(Contents::TooLargeToRead),
        Err(error) => Err(error),
    }
}
