//! Which backups a window's WAL continues.
//!
//! A primary that is rolled back uses its commit numbers, LSNs and fencing tokens a second time, and
//! the follower need not have noticed. So a backup is a base only where the chain shows its commit.

use anyhow::Result;
use futures::TryStreamExt;

use super::timeline::Window;
use crate::{
    entry::Entry,
    postgres::{lsn::Lsn, records::RecordId},
    secondary::{
        index::Index,
        wal::{chain::Chain, chunk::Header},
    },
};

impl Window {
    /// Where a restore from `base` starts to read the chain. It overlaps the base's own WAL.
    pub fn start_for(&self, base: &Entry) -> Lsn {
        base.start_lsn.unwrap_or(Lsn(0)).max(self.opening.start_lsn)
    }

    /// The backups whose numbers lie in the window, the lowest first.
    pub fn candidates<'a>(&self, index: &'a Index) -> Vec<&'a Entry> {
        let first = self.opening.base.commit_seq;
        let last = self.reached.as_ref().map_or(first, |reached| reached.commit_seq);
        let fits = |base: &&Entry| {
            let start = (self.opening.first_chunk, self.start_for(base));
            base.is_base()
                && base.generation() == self.opening.generation
                && (first..=last).contains(&base.commit_seq)
                && base.end_lsn >= Some(self.opening.start_lsn)
                && index.wal_floor().is_none_or(|floor| (floor.window, floor.lsn) <= start)
        };
        let mut candidates: Vec<_> = index.backups().iter().filter(fits).collect();
        candidates.sort_by_key(|base| base.commit_seq);
        candidates
    }

    /// The first of `candidates` that is a base.
    pub async fn first_base<'a>(
        &self,
        chain: &Chain,
        index: &Index,
        candidates: Vec<&'a Entry>,
    ) -> Result<Option<&'a Entry>> {
        for candidate in candidates {
            if self.has_commit_of(chain, index, candidate).await? == Some(true) {
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }

    /// Its earliest base that is not known to be gone or rotten.
    pub async fn start<'a>(&self, chain: &Chain, index: &'a Index) -> Result<Option<&'a Entry>> {
        let mut candidates = self.candidates(index);
        candidates.retain(|base| !base.is_damaged_in_store());
        self.first_base(chain, index, candidates).await
    }

    /// A chunk at or before the one where a restore from `base` starts.
    pub async fn seek(&self, chain: &Chain, index: &Index, base: &Entry) -> Result<u64> {
        // A chunk that starts there is too late: the one before may name a commit at its end.
        let start = self.start_for(base);
        self.seek_by(chain, index, base, |header| header.start_lsn < start).await
    }

    async fn seek_by(
        &self,
        chain: &Chain,
        index: &Index,
        base: &Entry,
        is_early: impl Fn(&Header) -> bool,
    ) -> Result<u64> {
        let (first, start) = (self.opening.first_chunk, self.start_for(base));
        match index.wal_floor().filter(|floor| (floor.window, floor.lsn) == (first, start)) {
            Some(floor) => Ok(floor.chunk),
            None => chain.seek(first, self.last_chunk, is_early).await,
        }
    }

    /// Whether its commit of that number is the one in `backup`. `None` if it did not see it end.
    pub async fn has_commit_of(
        &self,
        chain: &Chain,
        index: &Index,
        backup: &Entry,
    ) -> Result<Option<bool>> {
        let first = (self.opening.base.commit_seq, self.opening.base.committed_at.time());
        let last = self.reached.as_ref().map(|it| (it.commit_seq, it.committed_at));
        if let Some((_, at)) = last.into_iter().chain([first]).find(|it| it.0 == backup.commit_seq)
        {
            return Ok(Some(at == backup.committed_at()));
        }
        let reached = |header: &Header| header.reached.as_ref().map(|it| it.commit_seq);
        let is_early = |it: &Header| it.source.is_some() && reached(it) < Some(backup.commit_seq);
        let from = self.seek_by(chain, index, backup, is_early).await?;
        let mut slots = chain.read(from, self.last_chunk);
        while let Some(slot) = slots.try_next().await? {
            let Ok(chunk) = slot else { continue };
            let verdict = compare(&chunk.header, backup);
            if verdict.is_some() || reached(&chunk.header) >= Some(backup.commit_seq) {
                return Ok(verdict);
            }
        }
        Ok(None)
    }
}

/// Goes by the manifest of `backup`'s number, or else by the record that such a commit ends with.
fn compare(header: &Header, backup: &Entry) -> Option<bool> {
    if let Some(reached) = header.reached.as_ref().filter(|it| it.commit_seq == backup.commit_seq) {
        return Some(reached.id() == backup.commit_id());
    }
    let mark = header.commits.iter().find(|mark| mark.commit_seq == backup.commit_seq)?;
    Some(backup.last_record? == RecordId { end_lsn: mark.end_lsn, crc: mark.crc? })
}
