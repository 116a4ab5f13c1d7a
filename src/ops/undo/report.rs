//! What a script takes back, for the user and for the top of the script.

use anyhow::{Result, bail};
use serde::Serialize;

use crate::{
    engine::tasks::ChangedTable,
    ops::temporary::State,
    text::{count, printable},
};

/// zeropg's `exec` saves only SQL that starts with a write, and `transaction` saves any.
const HOW_TO_RUN: &str = "\
Rows that were changed again since stay as they are, and are counted at the end.
Run it with `psql -v ON_ERROR_STOP=1 -f FILE`, or in the app with `db.transaction((tx) => tx.exec(script))`.";

#[derive(Debug, Serialize)]
#[must_use = "the script may be partial: call `check`"]
pub(crate) struct UndoReport {
    pub before: State,
    pub after: State,
    pub tables: Vec<ChangedTable>,
    /// The objects that the change dropped, and the script creates.
    pub recreated: Vec<String>,
    /// The objects that the change created, and the script drops.
    pub removed: Vec<String>,
    /// The changes that the script leaves in place.
    pub irreversible: Vec<String>,
    /// What to check by hand, where only deleted rows are put back.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cautions: Vec<String>,
    /// A sentence on what goes back and what stays.
    #[serde(skip)]
    scope: Option<String>,
}

impl UndoReport {
    pub(super) fn new(before: State, after: State, scope: Option<String>) -> Self {
        let (recreated, removed, irreversible, cautions) = Default::default();
        Self {
            before,
            after,
            tables: Vec::new(),
            recreated,
            removed,
            irreversible,
            cautions,
            scope,
        }
    }

    /// Fails if some change cannot be taken back, and ends the message with `advice`.
    pub fn check(&self, advice: &str) -> Result<()> {
        if !self.irreversible.is_empty() {
            bail!("cannot take back all of it: {}; {advice}", self.irreversible.join("; "));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.recreated.is_empty() && self.removed.is_empty()
    }

    /// After a rollback two states can have one number, so nothing may differ either.
    pub(super) fn has_one_state(&self) -> bool {
        let place = |it: &State| (it.commit_seq, it.past_commit.then_some(it.lsn));
        place(&self.before) == place(&self.after) && self.is_empty() && self.irreversible.is_empty()
    }

    pub fn scope(&self) -> Option<String> {
        self.scope.clone().filter(|_| !self.is_empty())
    }

    /// One line for each table and object.
    pub fn actions(&self) -> Vec<String> {
        let rows = |table: &ChangedTable| {
            let kinds = [
                (table.deleted, "deleted row", "put back"),
                (table.updated, "updated row", "change back"),
                (table.inserted, "inserted row", "remove"),
            ];
            let found = kinds.into_iter().filter(|(rows, ..)| *rows > 0);
            let parts =
                found.map(|(rows, noun, verb)| format!("{verb} {}", count(rows as usize, noun)));
            format!("{}: {}", table.name, parts.collect::<Vec<_>>().join(", "))
        };
        let recreated = self.recreated.iter().map(|object| format!("create the {object} again"));
        let removed = self.removed.iter().map(|object| format!("drop the {object}"));
        recreated.chain(self.tables.iter().map(rows)).chain(removed).collect()
    }

    /// The comment that starts the script.
    pub(super) fn heading(&self) -> String {
        let indent = |line: &String| format!("  {line}");
        let mut lines = Vec::new();
        if !self.irreversible.is_empty() {
            lines.push("PARTIAL SCRIPT. It does not take back that:".to_owned());
            lines.extend(self.irreversible.iter().map(indent).chain([String::new()]));
        }
        lines.push(format!("Takes back what changed from {} to {}:", self.before, self.after));
        lines.extend(self.actions().iter().map(indent));
        lines.extend(self.is_empty().then(|| "  nothing".into()));
        lines.extend(self.scope().into_iter().chain(self.cautions.iter().map(indent)));
        lines.extend(HOW_TO_RUN.lines().map(String::from));
        lines.iter().map(|line| format!("-- {}\n", printable(line))).collect::<String>() + "\n"
    }
}
