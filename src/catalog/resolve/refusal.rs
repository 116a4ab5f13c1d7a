//! Why a target cannot be restored, and the nearest states that can.

use super::{Resolver, resolve};
use crate::{
    catalog::{
        Catalog,
        target::{Position, Select, Target},
        window::Window,
    },
    commit::Point,
    entry::Entry,
    error::{ErrorKind, fault_with_hints},
    hint::{CommandLine, Hint},
    text::size,
    time::{Time, show},
};

const MAX_CHOICES: usize = 10;

#[derive(Debug, Clone)]
pub(crate) struct Refusal {
    pub kind: ErrorKind,
    pub reason: String,
    pub choices: Vec<Choice>,
}

/// A state that can be had, and the target that asks for it.
#[derive(Debug, Clone)]
pub(crate) struct Choice {
    pub description: String,
    pub target: Target,
}

impl Refusal {
    /// The error for it, with each choice as `command` followed by the choice's flags.
    pub fn into_error(self, command: &CommandLine) -> anyhow::Error {
        let hints = self.choices.iter().map(|choice| choice.hint(command)).collect();
        fault_with_hints(self.kind, self.reason, hints)
    }
}

impl Choice {
    pub fn hint(&self, command: &CommandLine) -> Hint {
        Hint::new(&self.description, &command.clone().with(self.target.flags()))
    }

    fn new(description: String, select: Select, generation: Option<&str>) -> Self {
        let generation = generation.map(str::to_owned);
        Self { description, target: Target { select, generation, keys: Vec::new() } }
    }

    pub fn backup(backup: &Entry) -> Self {
        Self::new(describe(&backup.point()), Select::Key(backup.key.clone()), None)
    }

    /// All that is archived, of the generation that `target` asks for.
    pub fn latest(target: &Target) -> Self {
        Self::new(
            "to restore the last archived commit".into(),
            Select::Latest,
            target.generation.as_deref(),
        )
    }

    pub fn in_wal(generation: &str, seq: u64) -> Self {
        Self::new(
            format!("commit {seq} in the WAL of generation {generation}"),
            Select::Seq(seq),
            Some(generation),
        )
    }

    /// A commit that is a sound backup, or that a window with a sound base starts or ends with.
    fn commit(catalog: &Catalog, commit: &Point) -> Self {
        if let Some(backup) = catalog.index.copies_of(commit.id()).find(|it| catalog.is_sound(it)) {
            return Self::backup(backup);
        }
        let by = |select| Self::new(describe(commit), select, Some(&commit.generation));
        // Any refusal would be made of choices again, so this asks only which windows hold it.
        let target = by(Select::Seq(commit.commit_seq)).target;
        let holding =
            Resolver { catalog, target: &target }.windows_holding(Position::Seq(commit.commit_seq));
        let mut backups = catalog.backups_of(&commit.generation);
        let is_unique = holding.len() == 1
            && !backups
                .any(|it| it.commit_seq == commit.commit_seq && it.commit_id() != commit.id());
        by(if is_unique { target.select } else { Select::Time(commit.committed_at) })
    }

    /// The generation's last commit that restores to a sound database.
    pub fn last_sound(catalog: &Catalog, generation: &str) -> Option<Self> {
        Some(Self::commit(catalog, &catalog.last_sound_commit(generation)?.point))
    }

    /// The whole of a generation, with its size, which tells an empty database from the real one.
    pub fn generation(catalog: &Catalog, generation: &str) -> Option<Self> {
        let last = catalog.last_commit(generation)?.point;
        let bytes = catalog.backups_of(generation).next_back().map_or(0, Entry::size_bytes);
        let mut choice = Self::new(describe(&last), Select::Latest, Some(generation));
        let plan = resolve(catalog, &choice.target, last.committed_at);
        if !plan.is_ok_and(|plan| catalog.is_sound(plan.route.backup())) {
            choice = Self::last_sound(catalog, generation).unwrap_or(choice);
        }
        choice.description += &format!(", whose last backup is {}", size(bytes));
        Some(choice)
    }

    /// What can be had in place of a backup that failed: the sound one before it, or the newest.
    pub fn instead_of(catalog: &Catalog, failed: &Entry) -> Option<Self> {
        let sound = || catalog.backups().iter().rev().filter(|it| catalog.is_sound(it));
        let mut others = sound().filter(|it| it.key != failed.key);
        let earlier = others.clone().find(|it| it.rank() <= failed.rank());
        earlier.or(others.next()).map(Self::backup)
    }
}

fn describe(commit: &Point) -> String {
    let Point { generation, commit_seq, committed_at, .. } = commit;
    format!("commit {commit_seq} of {}, generation {generation}", show(*committed_at))
}

impl Resolver<'_, '_> {
    /// `what` completes "there is no backup".
    pub(super) fn no_backup(self, what: &str) -> Refusal {
        let within = self.target.generation.as_ref().map(|name| format!(" in generation {name}"));
        let reason = format!(
            "there is no backup{what}{}; `archiver list` shows all",
            within.unwrap_or_default()
        );
        Refusal { kind: ErrorKind::Failed, reason, choices: self.last_sound() }
    }

    pub(super) fn no_pin(self, name: &str) -> Refusal {
        let pins = &self.catalog.pins;
        let (kind, reason) = match pins.broken.first() {
            Some(why) => (ErrorKind::Damaged, format!("the pin {name} was not found, and {why}")),
            None => {
                (ErrorKind::Failed, format!("there is no pin {name}; `archiver list` shows all"))
            }
        };
        let mut latest_first = Vec::from_iter(&pins.all);
        latest_first.sort_by_key(|pin| std::cmp::Reverse(pin.pinned_at.time()));
        let choices = latest_first.into_iter().filter_map(|pin| {
            let commit = self.catalog.pinned(pin).first()?.point();
            Some(Choice::new(describe(&commit), Select::Pin(pin.name.to_string()), None))
        });
        Refusal { kind, reason, choices: choices.take(MAX_CHOICES).collect() }
    }

    pub(super) fn which_database(self, candidates: &[&str]) -> Refusal {
        // The accepted one is last, and must be shown however often the primary was replaced.
        let skipped = candidates.len().saturating_sub(MAX_CHOICES);
        let shown =
            candidates.iter().rev().take(1).chain(candidates.iter().rev().skip(1 + skipped));
        Refusal {
            kind: ErrorKind::Usage,
            reason:
                "the primary was replaced by another database, and nobody has accepted that, so \
                     either may be the real one; choose with --generation"
                    .into(),
            choices: shown.filter_map(|name| Choice::generation(self.catalog, name)).collect(),
        }
    }

    /// The generation's last commit is archived, and cannot be had.
    pub(super) fn lost(self, generation: &str, reason: String) -> Refusal {
        let last = self.catalog.last_sound_commit(generation).map(|last| last.point);
        let choices = last.iter().map(|last| Choice::commit(self.catalog, last)).collect();
        let instead = last.map(|last| format!("; the last that can be is {last}"));
        let reason = reason + &instead.unwrap_or_default();
        Refusal { kind: ErrorKind::Damaged, reason, choices }
    }

    pub(super) fn in_future(self, position: Position) -> Refusal {
        let reason = format!("cannot restore to {position}: it is in the future");
        Refusal { kind: ErrorKind::Failed, reason, choices: self.last_sound() }
    }

    pub(super) fn after_stray(self, position: Position, stray: &Entry) -> Refusal {
        let reason = format!("cannot restore to {position}: the index does not know {stray}");
        let choices = [Choice::backup(stray)].into_iter().chain(self.last_sound()).collect();
        Refusal { kind: ErrorKind::Failed, reason, choices }
    }

    pub(super) fn outside(self, position: Position) -> Refusal {
        let ranges: Vec<_> = self.catalog.windows.iter().filter_map(Window::range).collect();
        let shown = ranges[ranges.len().saturating_sub(MAX_CHOICES)..].iter();
        let instead = match shown.map(ToString::to_string).collect::<Vec<_>>().join("; ") {
            none if none.is_empty() => {
                "no WAL is archived, so only the backups of `archiver list` can be restored".into()
            }
            all => format!("besides the backups, these ranges can be restored: {all}"),
        };
        let (kind, why) = match self.catalog.problems.first() {
            Some(problem) => (ErrorKind::Damaged, problem.as_str()),
            None => (ErrorKind::Failed, "it is outside the archived WAL"),
        };
        let reason = format!("cannot restore to {position}: {why}; {instead}");
        Refusal { kind, reason, choices: self.nearest(position) }
    }

    pub(super) fn number_in_backup_and_wal(self, backup: &Entry, window: &Window) -> Refusal {
        let (seq, other) = (backup.commit_seq, window.generation());
        let mut choices = vec![Choice::backup(backup)];
        let reason = if other == backup.generation() {
            format!(
                "the primary was rolled back, and two commits have the number {seq}; choose the \
                 backup's with --key, or the archived WAL's with --to-time"
            )
        } else {
            choices.push(Choice::in_wal(other, seq));
            format!("more than one commit has the number {seq}; choose with --generation")
        };
        Refusal { kind: ErrorKind::Usage, reason, choices }
    }

    pub(super) fn in_several_histories(self, position: Position, windows: &[&Window]) -> Refusal {
        let ranges = windows.iter().filter_map(|window| window.range()).take(MAX_CHOICES);
        let shown: Vec<_> = ranges.map(|range| range.to_string()).collect();
        let is_alone = |it: &&&Window| {
            windows.iter().filter(|other| other.generation() == it.generation()).count() == 1
        };
        let alone = windows.iter().filter(is_alone).map(|window| window.generation());
        let choices = self.in_each(position, alone);
        let flags = if choices.is_empty() { "--to-time" } else { "--generation or --to-time" };
        let reason = format!(
            "{position} is in more than one history: {}; choose with {flags}",
            shown.join(", and ")
        );
        Refusal { kind: ErrorKind::Usage, reason, choices }
    }

    pub(super) fn in_several_generations<'g>(
        self,
        time: Time,
        generations: impl Iterator<Item = &'g str>,
    ) -> Refusal {
        let position = Position::Time(time);
        let reason = format!("more than one database holds {position}; choose with --generation");
        Refusal { kind: ErrorKind::Usage, reason, choices: self.in_each(position, generations) }
    }

    /// The same target, in each of the generations.
    fn in_each<'g>(self, position: Position, names: impl Iterator<Item = &'g str>) -> Vec<Choice> {
        let choice = |name: &str| {
            let whole = Choice::generation(self.catalog, name)?.description;
            let description = format!("{position}, in the database that ends with {whole}");
            Some(Choice::new(description, self.target.select.clone(), Some(name)))
        };
        names.take(MAX_CHOICES).filter_map(choice).collect()
    }

    fn last_sound(self) -> Vec<Choice> {
        let asked = self.target.generation.as_deref();
        let mut names = asked.into_iter().chain(self.catalog.generations());
        names.find_map(|name| Choice::last_sound(self.catalog, name)).into_iter().collect()
    }

    /// The restorable commits on either side of `position`.
    pub(super) fn nearest(self, position: Position) -> Vec<Choice> {
        let catalog = self.catalog;
        let backups = catalog.backups().iter().filter(|it| catalog.is_sound(it)).map(Entry::point);
        let ranges =
            catalog.windows.iter().filter(|it| it.has_sound_base()).filter_map(Window::range);
        let commits = backups.chain(ranges.flat_map(|range| [range.from, range.to]));
        let (before, after): (Vec<_>, Vec<_>) = commits
            .filter(|commit| self.target.allows(&commit.generation))
            .partition(|commit| position.compare(commit).is_le());
        let order = |commit: &&Point| (commit.committed_at, commit.commit_seq);
        let nearest = [before.iter().max_by_key(order), after.iter().min_by_key(order)];
        nearest.into_iter().flatten().map(|commit| Choice::commit(catalog, commit)).collect()
    }
}
