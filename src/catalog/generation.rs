//! Changes of generation, and whether anyone meant them.
//!
//! An app that starts on a wiped bucket makes a new, empty database, and its backups look like any
//! others. So every backup that is stored while a change has not been accepted carries a mark. The
//! mark is in the entry beside the archive too, and so outlives a lost index. A backup without one
//! counts as accepted, unless it was taken for the secondary's first and earlier ones turn up.

use std::collections::BTreeSet;

use crate::{
    entry::{Entry, Replacement},
    primary::manifest::Manifest,
    secondary::index::Index,
};

/// The change of generation that waits to be accepted, and the backup that shows it.
pub(crate) fn unaccepted(index: &Index) -> Option<(&Entry, &Replacement)> {
    // zeropg's archiver writes no method and no mark, so its backups say nothing either way.
    let ours = index.backups().iter().rfind(|it| it.method.is_some() || it.unaccepted.is_some())?;
    // A backup that was listed late, or by a wrong clock, may rank below the generation it replaced.
    let marks = index.backups().iter().filter_map(|entry| {
        entry.unaccepted.as_ref().filter(|_| entry.generation() != ours.generation())
    });
    let passed = || marks.into_iter().rfind(|mark| mark.replaces == ours.generation());
    Some((ours, ours.unaccepted.as_ref().or_else(passed)?))
}

/// What an index says of its generations.
#[derive(Debug, Clone)]
pub(crate) struct History {
    current: Option<String>,
    /// The change to `current`, if it waits to be accepted.
    pub waiting: Option<Replacement>,
    all: BTreeSet<String>,
}

impl History {
    pub fn of(index: &Index) -> Self {
        let (marked, waiting) = unaccepted(index).unzip();
        let current = marked.or(index.backups().iter().rfind(|it| it.has_known_generation()));
        let all: BTreeSet<_> = index.backups().iter().map(Entry::generation).collect();
        Self {
            current: current.map(|entry| entry.generation().into()),
            waiting: marked.zip(waiting).map(|(entry, mark)| Replacement {
                returned: mark.returned || mark.replaces == entry.generation(),
                ..mark.clone()
            }),
            all: all.into_iter().map(Into::into).collect(),
        }
    }

    /// The mark that a backup of `manifest` gets, if it becomes the newest.
    pub fn replacement_by(&self, manifest: &Manifest) -> Option<Replacement> {
        let (generation, current) = (&manifest.commit.generation, self.current.as_ref()?);
        if current == generation {
            return self.waiting.clone();
        }
        let returned = self.all.contains(generation);
        let replaces = self.waiting.as_ref().map_or(current, |mark| &mark.replaces).clone();
        // While a change waits, only a restore of what it replaced ends the doubt.
        let is_recovery = manifest.restored_from.as_ref().is_some_and(|source| {
            self.waiting.is_none() || source.generation.as_ref() == Some(&replaces)
        });
        (returned || !is_recovery).then_some(Replacement { replaces, returned })
    }
}

/// The generations of which any may be the real database, the latest first. It is empty unless a
/// change waits to be accepted.
pub(crate) fn candidates(index: &Index) -> Vec<&str> {
    let Some((_, waiting)) = unaccepted(index) else { return Vec::new() };
    let is_involved = |entry: &&Entry| {
        entry.generation() == waiting.replaces
            || entry.unaccepted.as_ref().is_some_and(|mark| mark.replaces == waiting.replaces)
    };
    let mut seen = BTreeSet::new();
    let involved = index.backups().iter().rev().filter(is_involved).map(Entry::generation);
    involved.filter(|name| seen.insert(*name)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        catalog::testing::{backup, hour, index_of, manifest},
        commit::RestoredFrom,
    };

    /// Backs up one commit of each generation in turn, and returns the marks. `r` is `a`, restored.
    fn marks(generations: &[&str]) -> (Vec<Option<(String, bool)>>, Index) {
        let mut entries = Vec::new();
        for (seq, name) in (0..).zip(generations) {
            let mut manifest = manifest(name, seq);
            manifest.restored_from = (*name == "r")
                .then(|| RestoredFrom { generation: Some("a".into()), commit_seq: None });
            let unaccepted = History::of(&index_of(&entries)).replacement_by(&manifest);
            entries.push(Entry { unaccepted, ..backup(name, seq, seq as i64) });
        }
        let mark = |entry: &Entry| entry.unaccepted.clone().map(|it| (it.replaces, it.returned));
        (entries.iter().map(mark).collect(), index_of(&entries))
    }

    #[test]
    fn a_second_wipe_still_points_at_the_real_database() {
        let (marks, index) = marks(&["a", "a", "b", "b", "c"]);
        let replaced = Some(("a".into(), false));
        assert_eq!(marks, [None, None, replaced.clone(), replaced.clone(), replaced]);
        assert_eq!(candidates(&index), ["c", "b", "a"]);
    }

    #[test]
    fn a_restored_generation_ends_the_doubt_unless_it_returns() {
        let (marks, index) = marks(&["a", "b", "r", "r"]);
        assert_eq!((&marks[2..], candidates(&index)), (&[None, None][..], vec![]));
        let (marks, index) = self::marks(&["a", "r", "a", "r"]);
        assert_eq!(marks[2..], [Some(("r".into(), true)), Some(("r".into(), true))]);
        assert_eq!(candidates(&index), ["r", "a"]);
    }

    #[test]
    fn a_new_database_that_ranks_too_low_still_waits_to_be_accepted() {
        let unaccepted = Some(Replacement { replaces: "a".into(), returned: false });
        let index = index_of(&[Entry { unaccepted, ..backup("b", 0, 1) }, backup("a", 5, 2)]);
        assert_eq!(candidates(&index), ["a", "b"]);
    }

    #[test]
    fn a_first_generation_waits_to_be_accepted_once_an_earlier_one_turns_up() {
        let first = |name, at| Entry { first_generation: true, ..backup(name, 1, at) };
        let marked = |name, at, replaces| {
            let mut entry = backup(name, 0, at);
            entry.mark_as_replacing(replaces);
            entry
        };
        let restored = |name, at, from: &str| Entry {
            restored_from: Some(RestoredFrom { generation: Some(from.into()), commit_seq: None }),
            ..backup(name, 0, at)
        };
        let cases = [
            (vec![first("a", 1), first("b", 2), restored("c", 3, "b")], vec!["c", "b", "a"]),
            (vec![first("a", 1), first("b", 2), restored("c", 3, "a")], vec![]),
            (vec![first("a", 1), first("b", 2), marked("c", 3, "b")], vec!["c", "b", "a"]),
            (vec![first("a", 1), first("b", 2), first("c", 3)], vec!["c", "b", "a"]),
            (vec![first("a", 1), marked("b", 2, "a"), first("b", 3)], vec!["b", "a"]),
            (vec![first("a", 1), backup("b", 0, 2), first("b", 3)], vec![]),
            (vec![first("a", 1), first("b", 2), backup("b", 2, 3)], vec![]),
            (vec![first("a", 1), backup("b", 0, 2), backup("c", 0, 3)], vec![]),
        ];
        for (entries, expected) in cases {
            let (two, last) = entries.split_at(2);
            for (listed, found) in [(two, last), (last, two), (&[][..], &entries[..])] {
                let mut index = index_of(listed);
                index.adopt(found, &Default::default(), hour(9));
                assert_eq!(candidates(&index), expected, "{found:?}");
                index.accept_generation();
                index.adopt(&[backup("a", 0, 0)], &Default::default(), hour(9));
                assert!(unaccepted(&index).is_none());
            }
        }
    }

    #[test]
    fn accepting_lasts_and_zeropgs_backups_accept_nothing() {
        let (_, mut index) = marks(&["a", "b"]);
        let theirs = Entry { method: None, ..backup("b", 9, 9) };
        let mixed = index_of(&[index.backups(), &[theirs]].concat());
        assert!(unaccepted(&mixed).is_some());
        index.accept_generation();
        assert_eq!(History::of(&index).replacement_by(&manifest("b", 5)), None);
    }
}
