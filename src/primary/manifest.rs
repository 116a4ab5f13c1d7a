//! zeropg's manifest: the commit point.

use anyhow::{Result, bail};
use serde::Deserialize;

use crate::{
    commit::{Commit, RestoredFrom, Segment},
    entry::SourceKind,
    error::damaged,
    postgres::{lsn::Lsn, wal::WalLayout},
    store::check_key,
    text,
    time::Stamp,
};

/// What a manifest says of its bucket.
#[derive(Debug, Clone)]
pub(crate) enum State {
    Committed(Manifest),
    /// There is no manifest.
    Empty,
    /// The database has moved to this place.
    Moved(String),
}

/// A checked manifest: its keys are safe, and its segments follow on from `flush_lsn`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Manifest {
    pub commit: Commit,
    pub snapshot: String,
    /// Where the snapshot's WAL ends. Version 1 does not say.
    pub flush_lsn: Option<Lsn>,
    /// Present whenever there are segments.
    pub layout: Option<WalLayout>,
    pub segments: Vec<Segment>,
    /// Set if our `restore` began this generation. zeropg carries the field from commit to commit.
    pub restored_from: Option<RestoredFrom>,
    /// Set where there is no zeropg, and this stands for the state of a datadir or a tarball.
    pub source: Option<SourceKind>,
}

/// What can be read of any version.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "a manifest")]
struct Envelope {
    version: Option<u64>,
    moved_to: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stored {
    generation: String,
    commit_seq: u64,
    committed_at: Stamp,
    fencing_token: u64,
    snapshot: String,
    wal_segments: Vec<Segment>,
    wal_flush_lsn: Option<Lsn>,
    wal_segment_bytes: Option<u64>,
    wal_timeline: Option<u32>,
    #[serde(default)]
    restored: serde_json::Value,
}

/// The manifest's `restored`. It names its generation, lest a copied manifest pass it on.
#[derive(serde::Serialize, Deserialize)]
struct Restored {
    generation: String,
    from: RestoredFrom,
}

impl State {
    /// Completes "nothing to back up: ".
    pub fn describe(&self) -> String {
        match self {
            Self::Committed(manifest) => format!("it is at commit {}", manifest.commit.commit_seq),
            Self::Empty => "it has no manifest, and is no datadir".into(),
            Self::Moved(place) => format!("it has moved to {place}"),
        }
    }

    pub fn parse(bytes: &[u8], url: &str) -> Result<Self> {
        let broken = |why: String| {
            damaged!("the manifest {url} is broken: {why}; repair the primary, or restore a backup")
        };
        let envelope: Envelope = text::parse_json(bytes).map_err(broken)?;
        if let Some(place) = envelope.moved_to.filter(|place| !place.is_empty()) {
            return Ok(Self::Moved(without_secrets(&place)));
        }
        match envelope.version {
            Some(1 | 2) => {}
            Some(other) => {
                bail!(
                    "the manifest {url} has version {other}; upgrade archiver, which knows 1 and 2"
                )
            }
            None => return Err(broken("it has no version".into())),
        }
        text::parse_json(bytes).and_then(Manifest::check).map(Self::Committed).map_err(broken)
    }
}

impl Manifest {
    /// Where the commit ends in the WAL.
    pub fn end_lsn(&self) -> Option<Lsn> {
        self.segments.last().map(|segment| segment.end_lsn).or(self.flush_lsn)
    }

    /// The commit at which the snapshot was taken, as its key tells.
    pub fn snapshot_seq(&self) -> Option<u64> {
        let name = self.snapshot.rsplit('/').next()?.strip_prefix("snapshot-")?;
        name.split(['-', '.']).next()?.parse().ok()
    }

    /// The number and end of each commit that the manifest tells of, in order. Each segment is one
    /// commit, and the snapshot's key names its own.
    pub fn commit_ends(&self) -> impl Iterator<Item = (u64, Lsn)> {
        let (last, count) = (self.commit.commit_seq, self.segments.len() as u64);
        let compaction = if count == 0 {
            Some(last)
        } else {
            self.snapshot_seq().filter(|seq| last.checked_sub(count) >= Some(*seq))
        };
        let numbered = self.segments.iter().zip((0..count).rev());
        let segments = numbered
            .filter_map(move |(segment, later)| Some((last.checked_sub(later)?, segment.end_lsn)));
        compaction.zip(self.flush_lsn).into_iter().chain(segments)
    }

    fn check(stored: Stored) -> Result<Self, String> {
        let Stored { generation, commit_seq, committed_at, fencing_token, snapshot, .. } = stored;
        if !(1..=256).contains(&generation.len()) || generation.contains(char::is_control) {
            return Err("its generation is not a short name".into());
        }
        check_key(&snapshot)?;
        let layout = stored.wal_segment_bytes.map(|bytes| {
            WalLayout::new(stored.wal_timeline.unwrap_or(1), bytes)
                .ok_or("its walSegmentBytes or walTimeline is impossible")
        });
        let layout = layout.transpose()?;
        let mut expected = stored.wal_flush_lsn.filter(|_| layout.is_some());
        for Segment { key, start_lsn, end_lsn, .. } in &stored.wal_segments {
            check_key(key)?;
            let start = expected.replace(*end_lsn);
            let start = start.ok_or("it has WAL segments but no walFlushLsn or walSegmentBytes")?;
            if *start_lsn != start {
                return Err(format!("its WAL has a gap: {key} starts at {start_lsn}, not {start}"));
            }
            if end_lsn < start_lsn {
                return Err(format!("the WAL segment {key} ends before it starts"));
            }
        }
        let restored = Restored::deserialize(stored.restored).ok();
        Ok(Self {
            restored_from: restored.filter(|it| it.generation == generation).map(|it| it.from),
            commit: Commit { generation, commit_seq, committed_at, fencing_token },
            snapshot,
            flush_lsn: stored.wal_flush_lsn,
            layout,
            segments: stored.wal_segments,
            source: None,
        })
    }
}

/// Where zeropg would put the snapshot of `commit`.
pub(crate) fn first_snapshot_key(commit: &Commit, suffix: &str) -> String {
    let Commit { generation, commit_seq, fencing_token, .. } = commit;
    format!("generations/{generation}/snapshot-{commit_seq}-t{fencing_token}{suffix}")
}

/// The manifest of a seeded primary. Version 1 names no WAL position, so zeropg replays what the
/// snapshot has, and compacts at its first commit.
pub(crate) fn first(commit: &Commit, snapshot: &str, from: RestoredFrom) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec_pretty(&serde_json::json!({
        "version": 1,
        "generation": commit.generation,
        "fencingToken": commit.fencing_token,
        "snapshot": snapshot,
        "walSegments": [],
        "commitSeq": commit.commit_seq,
        "committedAt": commit.committed_at,
        "restored": Restored { generation: commit.generation.clone(), from },
    }))?)
}

/// A database's new home is often a connection string, password and all.
fn without_secrets(place: &str) -> String {
    match url::Url::parse(place) {
        Ok(url) if url.has_host() && !url.path().contains('@') => {
            format!("{}://{}{}", url.scheme(), url.host_str().unwrap_or_default(), url.path())
        }
        _ if place.contains(['@', '=']) => "another home".into(),
        _ => place.into(),
    }
}
