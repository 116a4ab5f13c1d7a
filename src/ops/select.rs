//! Finds the backup that was asked for. It never settles for another.

use anyhow::{Result, bail};

use super::restore::{
    RestoreOptions,
    replay::{Replay, Target},
};
use crate::{
    catalog::timeline::Timeline,
    commit::Point,
    entry::Entry,
    error::usage,
    postgres::lsn::Lsn,
    secondary::{Secondary, index::Index},
    time::{Stamp, show},
};

/// Which state of the database is wanted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Select {
    /// The latest state of the primary that was backed up.
    #[default]
    Newest,
    /// The commit with this number.
    Seq(u64),
    /// The backup with this key.
    Key(String),
    /// The state at this time, from archived WAL.
    Time(chrono::DateTime<chrono::Utc>),
    /// The state at this position in the archived WAL. Postgres prints it as two halves in hex.
    Lsn(u64),
}

/// The index, which must list something.
pub(crate) async fn read_index(secondary: &Secondary) -> Result<Index> {
    let index = secondary.read_index().await?;
    if index.backups().is_empty() {
        bail!(
            "no backups are listed in {}; check the URL, or run `archiver repair-index` if the \
             index was lost",
            secondary.store.url("")
        );
    }
    Ok(index)
}

/// The backup that holds the wanted state, or else a base and the WAL that leads there.
pub(crate) async fn resolve(
    secondary: &Secondary,
    index: &Index,
    options: &RestoreOptions,
) -> Result<(Entry, Option<Replay>)> {
    let (select, generation) = (&options.select, options.generation.as_deref());
    let target = match *select {
        Select::Time(time) => Target::Time(time),
        Select::Lsn(lsn) => Target::Lsn(Lsn(lsn)),
        Select::Seq(seq) => Target::Seq(seq),
        Select::Key(_) => return Ok((choose(index, select, generation)?.clone(), None)),
        Select::Newest => {
            let entry = choose(index, select, generation)?;
            if generation.is_none() {
                note_earlier_generation(index, entry);
            }
            note_later_wal(secondary, index, entry).await;
            return Ok((entry.clone(), None));
        }
    };
    let timeline = Timeline::read(secondary, index).await;
    if let Target::Seq(seq) = target {
        // A backup restores whatever state the WAL is in.
        let mut in_wal =
            timeline.as_ref().map(|it| it.generations_holding(target)).unwrap_or_default();
        in_wal.retain(|name| generation.is_none_or(|generation| generation == name));
        match choose(index, select, generation) {
            Ok(entry) => {
                if let Some(other) = in_wal.iter().find(|name| *name != entry.generation()) {
                    return Err(usage!(
                        "more than one commit has the number {seq}: {} (generation {}), and one in \
                         the WAL of generation {other}; choose with --generation",
                        entry.key,
                        entry.generation()
                    ));
                }
                if let Ok(timeline) = &timeline
                    && timeline.contradicts(index, entry).await?
                {
                    return Err(usage!(
                        "the primary was rolled back, and two commits have the number {seq}; choose \
                         the backup's with --key {}, or the archived WAL's with --to-time",
                        entry.key
                    ));
                }
                // An earlier base and the WAL give the same state as a damaged backup should.
                if let Ok(timeline) = timeline.as_ref()
                    && entry.damaged.is_some()
                    && let Ok(replay) =
                        timeline.plan(index, target, generation, &options.identities).await
                    && replay.base.damaged.is_none()
                {
                    return Ok((replay.base.clone(), Some(replay)));
                }
                return Ok((entry.clone(), None));
            }
            Err(error) if crate::error::kind(&error) == crate::error::ErrorKind::Usage => {
                return Err(error);
            }
            Err(error) if timeline.as_ref().is_ok_and(Timeline::is_empty) => return Err(error),
            Err(_) => {}
        }
    }
    let replay = timeline?.plan(index, target, generation, &options.identities).await?;
    Ok((replay.base.clone(), Some(replay)))
}

/// Tells of commits after the newest backup, which only the archived WAL has.
async fn note_later_wal(secondary: &Secondary, index: &Index, chosen: &Entry) {
    let Ok(timeline) = Timeline::read(secondary, index).await else { return };
    let mut ends = timeline.ranges().into_iter().map(|range| range.to);
    let end = ends.rfind(|end| end.generation == chosen.generation());
    let is_later = |end: &Point| {
        end.commit_seq > chosen.commit_seq || end.committed_at > chosen.committed_at()
    };
    if let Some(end) = end.filter(is_later) {
        let how = match end.commit_seq {
            seq if seq > chosen.commit_seq => format!("--seq {seq}"),
            _ => format!("--to-time {}", Stamp::from(end.committed_at)),
        };
        tracing::warn!(
            "the archived WAL goes on past this backup, to {end}; restore that with {how}"
        );
    }
}

pub(crate) fn choose<'a>(
    index: &'a Index,
    select: &Select,
    generation: Option<&str>,
) -> Result<&'a Entry> {
    let matches = |entry: &&Entry| match select {
        _ if generation.is_some_and(|generation| generation != entry.generation()) => false,
        Select::Newest => true,
        Select::Seq(seq) => entry.commit_seq == *seq,
        Select::Key(key) => entry.key == *key,
        Select::Time(_) | Select::Lsn(_) => false,
    };
    let mut found = index.backups().iter().rev().filter(matches);
    let Some(first) = found.next() else {
        let what = match select {
            Select::Newest | Select::Time(_) | Select::Lsn(_) => String::new(),
            Select::Seq(seq) => format!(" of commit {seq}"),
            Select::Key(key) => format!(" with the key {key}"),
        };
        let within = generation.map(|it| format!(" in generation {it}")).unwrap_or_default();
        bail!("there is no backup{what}{within}; {}", alternative(index, None));
    };
    let (copies, others): (Vec<_>, Vec<_>) =
        found.partition(|it| it.commit_id() == first.commit_id());
    if let (Select::Seq(seq), false) = (select, others.is_empty()) {
        let name = |it: &&Entry| format!("{} (generation {})", it.key, it.generation());
        let names: Vec<_> = [first].iter().chain(&others).take(10).map(name).collect();
        return Err(usage!(
            "more than one commit has the number {seq}: {}; choose with --generation or --key",
            names.join(", ")
        ));
    }
    Ok([first].into_iter().chain(copies).find(|copy| copy.damaged.is_none()).unwrap_or(first))
}

/// Names what can be had instead of `failed`: the nearest sound backup before it, or else the newest.
pub(crate) fn alternative(index: &Index, failed: Option<&Entry>) -> String {
    let is_usable =
        |it: &&Entry| it.damaged.is_none() && failed.is_none_or(|failed| failed.key != it.key);
    let usable = || index.backups().iter().rev().filter(is_usable);
    let earlier = usable().find(|it| failed.is_some_and(|failed| it.rank() <= failed.rank()));
    match earlier.or(usable().next()) {
        Some(other) => format!(
            "commit {} of {} can be had with --key {}, and `archiver list` shows all",
            other.commit_seq,
            show(other.committed_at()),
            other.key
        ),
        None => "no other sound backup is listed".into(),
    }
}

/// Tells of the generation before `chosen`. After a wipe, that one holds the real data.
fn note_earlier_generation(index: &Index, chosen: &Entry) {
    let others = index.backups().iter().filter(|it| it.generation() != chosen.generation());
    if let Some(other) = others.max_by_key(|it| it.has_known_generation()) {
        tracing::warn!(
            "an earlier generation exists: the last backup of {} is commit {} of {}; if this one \
             is the empty database of a wiped primary, restore that with --generation {0}",
            other.generation(),
            other.commit_seq,
            show(other.committed_at()),
        );
    }
}
