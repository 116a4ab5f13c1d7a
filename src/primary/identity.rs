//! Names the state of a datadir, which has no manifest, as a manifest would.
//!
//! The system identifier tells one database from another, and the end of the WAL tells one state
//! from another. A restore keeps the identifier and forks the WAL, so it begins a generation of its
//! own, named for the archive's description that it leaves in the datadir. So does an older
//! copy that someone else put back, which only the secondary's last backup can show.

use super::manifest::Manifest;
use crate::{
    archive::description::Description,
    commit::{Commit, RestoredFrom},
    entry::{Entry, SourceKind},
    postgres::{control::ControlFile, log_end::LogEnd},
    text,
    time::Time,
};

/// Parts a generation's name from that of the backup at which an older copy took its place.
const FORK: char = '.';

/// Where the WAL ends.
pub(super) enum End {
    Read(LogEnd),
    /// Its version of Postgres is unknown, and it was last written to at this time.
    Unreadable(Time),
}

pub(super) fn manifest(
    source: SourceKind,
    control: &ControlFile,
    description: Option<&[u8]>,
    end: &End,
) -> Manifest {
    let mut generation = system_name(control);
    if let Some(description) = description {
        generation += &format!("-{:08x}", crc32fast::hash(description));
    }
    let (commit_seq, time, flush_lsn) = match end {
        // Records end on even positions, so a damaged log is never taken for a sound, shorter one.
        End::Read(end) => {
            (end.readable_to.0 + u64::from(end.damage.is_some()), end.time, Some(end.written_to))
        }
        End::Unreadable(time) => (control.checkpoint().0, *time, None),
    };
    Manifest {
        commit: Commit { generation, commit_seq, committed_at: time.into(), fencing_token: 0 },
        snapshot: format!("checkpoint {}", control.checkpoint()),
        flush_lsn,
        layout: control.control.cluster().map(|cluster| cluster.wal),
        segments: Vec::new(),
        restored_from: description
            .filter(|it| !is_of_another(it, control))
            .and_then(|it| text::parse_json::<RestoredFrom>(it).ok()),
        source: Some(source),
    }
}

fn system_name(control: &ControlFile) -> String {
    format!("{:016x}", control.system_id())
}

/// Whether the datadir cannot have come from the archive that `description` is of. PGlite leaves
/// that file where it is when it makes a new database in the directory.
pub(super) fn is_of_another(description: &[u8], control: &ControlFile) -> bool {
    let Ok(described) = text::parse_json::<Description>(description) else { return false };
    let has_other_identity = match described.source {
        Some(_) => !described.commit.generation.starts_with(&system_name(control)),
        // zeropg names its generations at random, but no database is younger than its commits.
        None => control.created_at() > Some(described.commit.committed_at.time()),
    };
    // Copies of one seed share their identifier.
    has_other_identity || described.start_lsn > Some(control.checkpoint())
}

/// Whether its WAL could be read, and was found whole.
pub(super) fn is_sound(manifest: &Manifest) -> bool {
    manifest.flush_lsn.is_some_and(|end| end.0 == manifest.commit.commit_seq)
}

/// The part of a generation's name that the datadir itself tells.
pub(super) fn origin(generation: &str) -> &str {
    generation.split(FORK).next().unwrap_or(generation)
}

/// Puts `manifest` in the generation of `last`, which has its origin, or else in one that replaces it.
pub(super) fn place_after(manifest: &mut Manifest, last: &Entry, continues: bool) {
    let generation = &mut manifest.commit.generation;
    if continues {
        generation.clone_from(&last.source_generation);
    } else {
        let id = format!("{} {} {}", last.generation(), last.commit_seq, last.committed_at);
        *generation += &format!("{FORK}{:08x}", crc32fast::hash(id.as_bytes()));
    }
    // No restore of ours is known to have made a fork, so it waits to be accepted.
    manifest.restored_from.take_if(|_| generation.contains(FORK));
}
