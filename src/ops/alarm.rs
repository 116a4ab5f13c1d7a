//! What every command says when the primary no longer holds the database that was backed up.

use crate::{
    archive::datadir::target::Target,
    entry::{Entry, Replacement, SourceKind},
    error::{ErrorKind, fault_with_hints},
    hint::{self, Hint},
    primary::Primary,
    secondary::Secondary,
};

#[derive(Debug, Clone)]
pub(crate) struct Alarm {
    pub cause: Cause,
    pub message: String,
    pub hints: Vec<Hint>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    /// The primary has no database, and the secondary has its backups.
    Vanished,
    /// The primary has a new database.
    Replaced,
    /// The primary has a database that another had replaced.
    Returned,
}

impl Alarm {
    pub fn vanished(primary: &Primary, secondary: &Secondary) -> Self {
        let (here, there) = (primary.url(), secondary.store.url(""));
        let restore = secondary.command("restore").with(["--latest", "--into-primary", &here]);
        Self {
            cause: Cause::Vanished,
            message: format!(
                "the database has vanished: {here} has no manifest; its backups in {there} are kept"
            ),
            hints: vec![Hint::new("to bring it back", &restore.with(&primary.access_flags))],
        }
    }

    /// [`Self::vanished`] for whatever kind of primary the `newest` backup came from.
    pub fn vanished_after(
        newest: Option<&Entry>,
        primary: &Primary,
        secondary: &Secondary,
    ) -> Self {
        let Some(kind) = newest.and_then(|entry| entry.source) else {
            return Self::vanished(primary, secondary);
        };
        let (here, there) = (primary.url(), secondary.store.url(""));
        let is_free = kind == SourceKind::Datadir && Target::check(here.as_ref()).is_ok();
        let into = if is_free { here.clone() } else { hint::beside(&here, "restored") };
        let restore = secondary.command("restore").with(["--latest", "--into", &into]);
        Self {
            cause: Cause::Vanished,
            message: format!(
                "the database has vanished: {here} is no longer {kind}; its backups in {there} are kept"
            ),
            hints: vec![Hint::new("to bring it back", &restore)],
        }
    }

    pub fn replaced(primary: &Primary, secondary: &Secondary, mark: &Replacement) -> Self {
        let (here, earlier) = (primary.url(), mark.replaces.as_str());
        let accept =
            Hint::new("if it is meant, once it is backed up", &secondary.command("accept"));
        if mark.returned {
            let message = format!(
                "{here} holds a generation that another had replaced in this secondary; if two \
                 databases share the secondary, give each its own; nothing is pruned until the \
                 change is accepted"
            );
            return Self { cause: Cause::Returned, message, hints: vec![accept] };
        }
        let (into, place) = match primary.kind() {
            Some(_) => ("--into", "datadir, or on an older copy of it"),
            None => ("--into-primary", "bucket"),
        };
        let flags = ["--latest", "--generation", earlier, into, &hint::beside(&here, "restored")];
        let restore = secondary.command("restore").with(flags).with(&primary.access_flags);
        Self {
            cause: Cause::Replaced,
            message: format!(
                "the database in {here} was replaced by a new one, as when an app starts on a wiped \
                 {place}; all of the earlier generation {earlier} is kept until that is accepted"
            ),
            hints: vec![Hint::new("to bring the earlier database back", &restore), accept],
        }
    }

    /// Whether the run that found it fails. Backups of a new database go on, with a warning.
    pub fn fails_run(&self) -> bool {
        self.cause != Cause::Replaced
    }

    pub fn warn(&self) {
        hint::warn(&self.message, &self.hints);
    }

    pub fn error(&self) -> anyhow::Error {
        fault_with_hints(ErrorKind::Damaged, self.message.clone(), self.hints.clone())
    }
}
