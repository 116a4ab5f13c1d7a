//! Rule 12: which changes of generation were really accepted, whatever the index's marks say.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::history::{History, State};
use crate::secondary::index::Index;

#[derive(Default, Clone)]
pub(super) struct Acceptances {
    /// Each generation that was accepted or needed no acceptance, and the history's length then.
    accepted: Vec<(String, usize)>,
    /// The last generation that the user accepted, as long as the index that says so is there.
    by_user: Option<(String, usize)>,

    /// The generations that a restore began, and that have been listed.
    seeded: BTreeSet<String>,
}

impl Acceptances {
    /// Notes the generations that need no acceptance, now that `index` lists them.
    pub fn note_listed(&mut self, history: &History, index: &Index) -> Result<()> {
        let now = history.0.len();
        if self.accepted.is_empty() {
            // Until something is listed, each run takes its generation for the secondary's first.
            self.accepted.extend(history.0.iter().map(|state| (state.generation().into(), now)));
        }
        for entry in index.backups() {
            let is_seeded = history.state(entry.commit_id())?.is_seeded;
            if is_seeded && self.seeded.insert(entry.generation().into()) {
                self.accepted.push((entry.generation().into(), now));
            }
        }
        Ok(())
    }

    /// The user's `accept` has stored `index`.
    pub fn note_accepted(&mut self, history: &History, index: &Index) {
        self.by_user = index.newest().map(|it| (it.generation().into(), history.0.len()));
        self.accepted.extend(self.by_user.clone());
    }

    /// The entries beside the archives know of no `accept`.
    pub fn note_lost_index(&mut self) {
        self.by_user = None;
    }

    /// Whether a change of generation may be waiting, so that an alarm is no false one.
    pub fn may_be_waiting(&self, history: &History) -> bool {
        if let Some((name, length)) = &self.by_user
            && history.0[length - 1..].iter().all(|state| state.generation() == name)
        {
            return false;
        }
        history.has_new_database()
    }

    /// Fails if `index` shows that another generation has replaced that of `pruned`, and nobody has
    /// accepted one since.
    pub fn check_pruned(&self, history: &History, index: &Index, pruned: &State) -> Result<()> {
        let name = pruned.generation();
        let is_released = self.accepted.iter().any(|(accepted, length)| {
            let states = &history.0[..*length];
            let Some(made) = states.iter().position(|it| it.id() == pruned.id()) else {
                return false;
            };
            let follows = |at: usize| at > made || states[at].database != pruned.database;
            accepted != name
                && (0..*length).any(|at| states[at].generation() == accepted && follows(at))
        });
        let after = history.0.iter().rposition(|it| it.generation() == name).map_or(0, |at| at + 1);
        let is_later = |commit| history.0[..after].iter().all(|state| state.id() != commit);
        for entry in index.backups().iter().filter(|entry| entry.generation() != name) {
            let is_same_database = history.state(entry.commit_id())?.database == pruned.database;
            let has_replaced =
                index.newest() == Some(entry) || is_same_database && is_later(entry.commit_id());
            ensure!(
                is_released || !has_replaced,
                "rule 12: {pruned} was pruned, though nobody has accepted {}",
                entry.generation()
            );
        }
        Ok(())
    }
}
