//! Confirms, from the chunks' headers, which backups a window can be laid over.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::Scope;
use crate::{
    catalog::{
        ArchivedCommit, Catalog,
        window::{Base, Window},
    },
    commit::Point,
    entry::Entry,
    postgres::records::RecordId,
    secondary::{
        index::WalRange,
        wal::{chain::ChunkReader, header::Header},
    },
};

/// What a window shows under the commit number of a backup.
#[derive(PartialEq)]
enum Match {
    SameCommit,
    OtherCommit,
    /// The follower did not see where that commit ends.
    Unknown,
}

pub(super) struct BaseFinder<'a> {
    catalog: &'a Catalog,
    scope: Scope<'a>,
    /// The backups that WAL can be laid over, by generation and in order of commit number.
    backups: HashMap<&'a str, Vec<&'a Entry>>,
}

impl<'a> BaseFinder<'a> {
    pub fn new(catalog: &'a Catalog, scope: Scope<'a>) -> Self {
        let mut backups: HashMap<_, Vec<_>> = HashMap::new();
        for entry in catalog.backups().iter().filter(|entry| entry.is_base()) {
            backups.entry(entry.generation()).or_default().push(entry);
        }
        backups.values_mut().for_each(|entries| entries.sort_by_key(|entry| entry.commit_seq));
        Self { catalog, scope, backups }
    }

    /// Fills in the window's bases. Returns a problem if damage has left it without one.
    pub async fn find(
        &self,
        reader: &mut ChunkReader<'_>,
        window: &mut Window,
    ) -> Result<Option<String>> {
        let (foreign, mut candidates): (Vec<_>, Vec<_>) = self
            .numbered_within(window)
            .partition(|it| match_by_header(window, it) == Match::OtherCommit);
        window.contradicted.extend(foreign.iter().map(|backup| backup.key.clone()));
        candidates.retain(|backup| window.start_for(backup) >= window.chunks.lsn);
        window.ranked_at = candidates.iter().map(|backup| backup.ranked_at()).max();
        let (mut intact, lost): (Vec<_>, Vec<_>) =
            candidates.into_iter().partition(|backup| self.catalog.is_intact(backup));

        // After a change of recipients a commit has two copies, and each window goes with its own.
        let has_own_keys =
            |backup: &Entry| window.encryptions.first() == Some(&backup.encryption());
        let own: HashSet<_> =
            intact.iter().filter(|it| has_own_keys(it)).map(|it| it.commit_id()).collect();
        intact.retain(|backup| has_own_keys(backup) || !own.contains(&backup.commit_id()));

        let last_seen = intact.iter().copied().max_by_key(|backup| backup.rank());
        let mut rest = intact.into_iter();
        while !window.has_sound_base()
            && let Some(backup) = rest.next()
        {
            confirm(reader, window, backup).await?;
        }
        for backup in rest.rev().filter(|it| self.scope.wants_base(it, &it.point())) {
            let from = confirm(reader, window, backup).await?;
            if backup.damaged.is_none() && from.is_some_and(|it| self.scope.wants_base(backup, &it))
            {
                break;
            }
        }
        if let Some(backup) = last_seen.filter(|it| is_order_in_doubt(window, it)) {
            confirm(reader, window, backup).await?;
        }
        window.bases.sort_by_key(|base| (base.backup.commit_seq, base.backup.rank()));

        let lost = lost.first().filter(|_| window.bases.is_empty());
        let why = |backup| self.catalog.damage(backup).unwrap_or_default();
        Ok(lost.map(|backup| format!("the WAL's base, {backup}, is damaged: {}", why(backup))))
    }

    /// The backups whose numbers lie in the window.
    fn numbered_within(&self, window: &Window) -> impl Iterator<Item = &'a Entry> {
        let first = window.header.base.commit_seq;
        let last = window.reached.as_ref().map_or(first, |reached| reached.commit_seq);
        let all = self.backups.get(window.generation()).map_or(&[][..], Vec::as_slice);
        let from_first = all[all.partition_point(|it| it.commit_seq < first)..].iter().copied();
        from_first.take_while(move |it| it.commit_seq <= last)
    }
}

/// Whether the primary was seen at `backup` after the window's end, whose number is higher. Only
/// the chunks tell a rollback from a wrong clock.
fn is_order_in_doubt(window: &Window, backup: &Entry) -> bool {
    let is_known = window.contradicted.contains(&backup.key)
        || window.bases.iter().any(|base| base.backup.key == backup.key);
    let is_before = |end: ArchivedCommit| {
        end.observed_at < backup.observed_at() && end.point.commit_seq > backup.commit_seq
    };
    !is_known && window.archived().is_some_and(is_before)
}

/// Records in `window` what it shows of `backup`. Returns the first commit that it is a base for.
async fn confirm(
    reader: &mut ChunkReader<'_>,
    window: &mut Window,
    backup: &Entry,
) -> Result<Option<Point>> {
    match find_commit(reader, window, backup).await? {
        Match::SameCommit => {}
        Match::OtherCommit => {
            window.contradicted.push(backup.key.clone());
            return Ok(None);
        }
        Match::Unknown => return Ok(None),
    }
    let (lsn, WalRange { first_chunk, last_chunk, .. }) = (window.start_for(backup), window.chunks);
    let first_chunk = match lsn == window.chunks.lsn {
        true => first_chunk,
        // A chunk that starts there is too late: the one before may name a commit at its end.
        false => reader.seek(first_chunk, last_chunk, |header| header.start_lsn < lsn).await?,
    };
    let chunks = WalRange { lsn, first_chunk, ..window.chunks };
    let from = match backup.is_ahead_of_commit() {
        false => Some(backup.point()),
        true => first_commit_after(reader, chunks, backup.commit_seq).await?,
    };
    window.bases.push(Base { backup: backup.clone(), from: from.clone(), chunks });
    Ok(from)
}

/// What the window's last header shows of `backup`, with no further chunk read.
fn match_by_header(window: &Window, backup: &Entry) -> Match {
    if backup.end_lsn < Some(window.header.start_lsn) {
        return Match::OtherCommit;
    }
    let first = (window.header.base.commit_seq, window.header.base.committed_at.time());
    let last = window.reached.as_ref().map(|it| (it.commit_seq, it.committed_at));
    let named = last.into_iter().chain([first]).find(|(seq, _)| *seq == backup.commit_seq);
    named.map_or(Match::Unknown, |(_, at)| Match::of(at == backup.committed_at()))
}

async fn find_commit(
    reader: &mut ChunkReader<'_>,
    window: &Window,
    backup: &Entry,
) -> Result<Match> {
    let known = match_by_header(window, backup);
    if known != Match::Unknown {
        return Ok(known);
    }
    let reached = |header: &Header| header.reached.as_ref().map(|it| it.commit_seq);
    let is_early = |it: &Header| it.source.is_some() && reached(it) < Some(backup.commit_seq);
    let WalRange { first_chunk, last_chunk, .. } = window.chunks;
    for number in reader.seek(first_chunk, last_chunk, is_early).await?..=last_chunk {
        let Ok(chunk) = reader.get(number).await? else { continue };
        let found = Match::in_chunk(&chunk.header, backup);
        if found != Match::Unknown || reached(&chunk.header) >= Some(backup.commit_seq) {
            return Ok(found);
        }
    }
    Ok(Match::Unknown)
}

async fn first_commit_after(
    reader: &mut ChunkReader<'_>,
    chunks: WalRange,
    commit_seq: u64,
) -> Result<Option<Point>> {
    for number in chunks.first_chunk..=chunks.last_chunk {
        let reached = reader.get(number).await?.ok().and_then(|chunk| chunk.header.reached);
        if let Some(point) = reached.filter(|point| point.commit_seq > commit_seq) {
            return Ok(Some(point));
        }
    }
    Ok(None)
}

impl Match {
    fn of(is_same: bool) -> Self {
        if is_same { Self::SameCommit } else { Self::OtherCommit }
    }

    /// Goes by the manifest of the backup's number, or else by the record that it ends with.
    fn in_chunk(header: &Header, backup: &Entry) -> Self {
        if let Some(reached) =
            header.reached.as_ref().filter(|it| it.commit_seq == backup.commit_seq)
        {
            return Self::of(reached.id() == backup.commit_id());
        }
        let boundary = header.commits.iter().find(|it| it.commit_seq == backup.commit_seq);
        let record = boundary.and_then(|it| Some(RecordId { end_lsn: it.end_lsn, crc: it.crc? }));
        record.zip(backup.last_record).map_or(Self::Unknown, |(ours, its)| Self::of(ours == its))
    }
}
