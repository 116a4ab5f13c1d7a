//! Makes entries for archives that have none, from their keys and their neighbours.
//!
//! A key tells the commit's number and its time to the second, but no generation. An archive joins
//! a known generation only where it lies between two of its backups, or is a second copy of one,
//! so it can never take the place of that generation's last backup. The others get made-up
//! generations, a new one wherever the counter starts again, so that retention keeps the last of
//! each.

use crate::{
    archive::format::Format,
    commit::Commit,
    entry::{Entry, RANK_STEP, UNKNOWN_GENERATION},
    secondary::rebuild::commit_of_key,
    store::Meta,
    time::Time,
};

/// Where a commit lies, as exactly as a key can say.
fn place(entry: &Entry) -> (i64, u64) {
    entry.point().key_order()
}

/// An entry for each of `archives` whose key names a commit.
pub(crate) fn entries(archives: &[&Meta], known: &[Entry]) -> Vec<Entry> {
    let mut known: Vec<_> = known.iter().collect();
    known.sort_by_key(|entry| place(entry));
    let mut entries: Vec<_> = archives.iter().filter_map(|meta| from_key(meta)).collect();
    entries.sort_by_key(place);

    let mut previous: Option<Entry> = None;
    for entry in &mut entries {
        let (earlier, later) = known.split_at(known.partition_point(|it| place(it) < place(entry)));
        let before =
            earlier.last().copied().into_iter().chain(&previous).max_by_key(|it| place(it));
        match later.first().filter(|twin| place(twin) == place(entry)) {
            Some(twin) => {
                entry.source_generation.clone_from(&twin.source_generation);
                entry.committed_at = twin.committed_at.clone();
            }
            None => entry.source_generation = generation(entry, before, later.first().copied()),
        }
        entry.ranked_at = Some(rank(entry, earlier, later).into());
        previous = Some(entry.clone());
    }
    entries
}

fn from_key(archive: &Meta) -> Option<Entry> {
    let (commit_seq, time) = commit_of_key(&archive.key)?;
    let commit = Commit {
        generation: String::new(),
        commit_seq,
        committed_at: time.into(),
        fencing_token: 0,
    };
    let codec = Format::of_key(&archive.key).codec;
    let entry = Entry::new(archive.key.clone(), commit, codec, archive.size, archive.modified);
    Some(Entry { inferred: true, ..entry })
}

fn generation(entry: &Entry, before: Option<&Entry>, after: Option<&Entry>) -> String {
    let follows = before.filter(|it| it.commit_seq < entry.commit_seq || place(it) == place(entry));
    let leads_to = after.filter(|after| entry.commit_seq < after.commit_seq);
    match follows {
        Some(before)
            if !before.has_known_generation()
                || leads_to.is_some_and(|after| after.generation() == before.generation()) =>
        {
            before.source_generation.clone()
        }
        _ => format!("{UNKNOWN_GENERATION}{}", entry.committed_at().format("%Y%m%d%H%M%S")),
    }
}

/// Below every known backup of a later commit, and above those that were seen before it was stored.
///
/// The object's own time is only a limit: copying a bucket makes every object new.
fn rank(entry: &Entry, earlier: &[&Entry], later: &[&Entry]) -> Time {
    let stored = entry.created_at();
    let floor = earlier.iter().map(|it| it.ranked_at()).filter(|seen| *seen <= stored).max();
    let ceiling = later.iter().map(|it| it.ranked_at()).min();
    let time = entry.committed_at().min(stored);
    let time = floor.map_or(time, |floor| time.max(floor + RANK_STEP));
    ceiling.map_or(time, |ceiling| time.min(ceiling - RANK_STEP))
}
