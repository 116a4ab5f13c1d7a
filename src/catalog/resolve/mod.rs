//! Turns a target into a restore plan, or into a refusal that names what can be had. Pure.
//!
//! It never settles for an older state than was asked for without saying so.

mod refusal;
#[cfg(test)]
mod tests;
mod time;
pub(crate) mod transaction;

pub(crate) use self::refusal::{Choice, Refusal};
use super::{
    ArchivedCommit, Catalog, LostTail, generation,
    target::{Position, Select, Target},
    window::{Base, Window},
};
use crate::{commit::Point, entry::Entry, error::ErrorKind, time::Time};

/// How to reach the state that was asked for.
#[derive(Debug, Clone)]
pub(crate) struct RestorePlan<'a> {
    pub route: Route<'a>,
    /// The last archived commit, where the newest backup was asked for and is not that.
    pub newer: Option<Point>,
    /// For a time after the last commit: later commits than this time may never have been archived.
    pub complete_until: Option<Time>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Route<'a> {
    /// Unpack this backup as it is.
    Backup(&'a Entry),
    /// Unpack the base, and lay the window's WAL over it up to `stop`.
    Replay { window: &'a Window, base: &'a Base, stop: Position },
}

impl<'a> Route<'a> {
    pub fn backup(self) -> &'a Entry {
        match self {
            Self::Backup(backup) | Self::Replay { base: Base { backup, .. }, .. } => backup,
        }
    }
}

impl<'a> From<Route<'a>> for RestorePlan<'a> {
    fn from(route: Route<'a>) -> Self {
        Self { route, newer: None, complete_until: None }
    }
}

type Resolved<T> = Result<T, Refusal>;

/// The catalog must have been loaded for this target, or the plan may start from an early base.
pub(crate) fn resolve<'a>(
    catalog: &'a Catalog,
    target: &Target,
    now: Time,
) -> Resolved<RestorePlan<'a>> {
    let resolver = Resolver { catalog, target };
    match &target.select {
        Select::Newest => resolver.newest_backup(),
        Select::Latest => resolver.latest().map(Into::into),
        Select::Key(key) => resolver.by_key(key).map(Into::into),
        Select::Pin(name) => resolver.by_pin(name).map(Into::into),
        Select::Seq(seq) => resolver.by_number(*seq).map(Into::into),
        Select::Lsn(lsn) => {
            resolver.in_wal(Position::Lsn(crate::postgres::lsn::Lsn(*lsn))).map(Into::into)
        }
        Select::Before(xid) => resolver.before_transaction(*xid).map(Into::into),
        Select::Time(time) => resolver.at_time(*time, now),
    }
}

/// [`resolve`] among the backups alone, for a command that works on an archive.
pub(crate) fn find_backup<'a>(catalog: &'a Catalog, target: &Target) -> Resolved<&'a Entry> {
    let resolver = Resolver { catalog, target };
    let route = match &target.select {
        Select::Key(key) => resolver.by_key(key)?,
        Select::Pin(name) => resolver.by_pin(name)?,
        Select::Seq(seq) => match resolver.backup_numbered(*seq)? {
            Some(backup) => Route::Backup(backup),
            None => return Err(resolver.no_backup(&format!(" of commit {seq}"))),
        },
        _ => resolver.newest_backup()?.route,
    };
    Ok(route.backup())
}

#[derive(Clone, Copy)]
struct Resolver<'a, 't> {
    catalog: &'a Catalog,
    target: &'t Target,
}

impl<'a> Resolver<'a, '_> {
    fn newest_backup(self) -> Resolved<RestorePlan<'a>> {
        let newest = self.catalog.listed().rfind(|entry| self.target.allows(entry.generation()));
        let backup = self.best_copy(newest.ok_or_else(|| self.no_backup(""))?);
        let stray = self.stray().map(Entry::point);
        let last = stray.or(self.last_commit().map(|last| last.point));
        let newer = last.filter(|last| last.id() != backup.commit_id());
        Ok(RestorePlan { newer, ..Route::Backup(backup).into() })
    }

    fn latest(self) -> Resolved<Route<'a>> {
        let candidates = generation::candidates(&self.catalog.index);
        if self.target.generation.is_none() && candidates.len() > 1 {
            return Err(self.which_database(&candidates));
        }
        if let Some(stray) = self.stray() {
            return Ok(Route::Backup(stray));
        }
        let last = self.last_commit().ok_or_else(|| self.no_backup(""))?;
        self.check_chain_end(&last.point)?;
        self.route_to(&last.point)
    }

    fn by_key(self, key: &str) -> Resolved<Route<'a>> {
        let found = self.catalog.index.get(key).or(self.stray().filter(|stray| stray.key == key));
        let found = found.filter(|entry| self.target.allows(entry.generation()));
        found.map(Route::Backup).ok_or_else(|| self.no_backup(&format!(" with the key {key}")))
    }

    fn by_pin(self, name: &str) -> Resolved<Route<'a>> {
        let pin = self.catalog.pins.get(name).ok_or_else(|| self.no_pin(name))?;
        let found = self.catalog.pinned(pin).first().copied();
        let found = found.filter(|entry| self.target.allows(entry.generation()));
        let found = found.ok_or_else(|| self.no_backup(&format!(" for the pin {name}")))?;
        Ok(Route::Backup(self.best_copy(found)))
    }

    fn by_number(self, seq: u64) -> Resolved<Route<'a>> {
        let position = Position::Seq(seq);
        let Some(backup) = self.backup_numbered(seq)? else {
            return match self.catalog.windows.is_empty() && self.catalog.problems.is_empty() {
                true => Err(self.no_backup(&format!(" of commit {seq}"))),
                false => self.in_wal(position),
            };
        };
        let windows = self.windows_holding(position);
        let is_other = |window: &&&Window| {
            window.generation() != backup.generation() || window.contradicted.contains(&backup.key)
        };
        if let Some(other) = windows.iter().find(is_other) {
            return Err(self.number_in_backup_and_wal(backup, other));
        }
        // The WAL gives the same commit as a backup that is damaged, or ahead of its commit.
        let replay = match windows[..] {
            [window] => self.replay(window, position),
            _ => None,
        };
        Ok(self
            .best(replay.into_iter().chain([Route::Backup(backup)]))
            .unwrap_or(Route::Backup(backup)))
    }

    fn in_wal(self, position: Position) -> Resolved<Route<'a>> {
        match self.windows_holding(position)[..] {
            [] => Err(self.outside(position)),
            [window] => self.replay(window, position).ok_or_else(|| self.outside(position)),
            ref several => Err(self.in_several_histories(position, several)),
        }
    }

    /// The last commit of the generation that was asked for, or else of the current one.
    fn last_commit(self) -> Option<ArchivedCommit> {
        let generation = self.target.generation.as_deref().or(self.catalog.current_generation())?;
        self.catalog.last_commit(generation)
    }

    /// Nothing says which generation a stray archive is of.
    fn stray(self) -> Option<&'a Entry> {
        self.catalog.stray.as_ref().filter(|_| self.target.generation.is_none())
    }

    /// Refuses `last` as the last commit if a later one may be in a chunk that cannot be read.
    fn check_chain_end(self, last: &Point) -> Resolved<()> {
        // A loss that cannot be dated would be refused for ever, so it only gets a warning.
        let tail = self.catalog.lost_tail(&last.generation).filter(|it| it.written_by.is_some());
        let Some(LostTail { problem, .. }) = tail else { return Ok(()) };
        Err(self
            .lost(&last.generation, format!("the WAL's last commit cannot be restored: {problem}")))
    }

    /// The best way to a commit that is a backup, the end of a window, or both.
    fn route_to(self, commit: &Point) -> Resolved<Route<'a>> {
        let ends_there = |window: &&Window| window.end().is_some_and(|end| end.id() == commit.id());
        let windows = self.catalog.windows.iter().filter(ends_there);
        let replays = windows.filter_map(|it| self.replay(it, Position::Seq(commit.commit_seq)));
        let copies = self.catalog.backups().iter().filter(|it| it.commit_id() == commit.id());
        let why = match self.best(replays.chain(copies.map(Route::Backup))) {
            Some(route) if self.catalog.is_intact(route.backup()) => return Ok(route),
            Some(route) => {
                let damage = self.catalog.damage(route.backup()).unwrap_or_default();
                format!("its backup {} is damaged: {damage}", route.backup().key)
            }
            None => self.catalog.problems.first().cloned().unwrap_or("its WAL has no base".into()),
        };
        Err(self.lost(&commit.generation, format!("{commit} cannot be restored: {why}")))
    }

    /// The backup of the one commit with this number.
    fn backup_numbered(self, seq: u64) -> Resolved<Option<&'a Entry>> {
        let matches = |it: &&Entry| it.commit_seq == seq && self.target.allows(it.generation());
        let mut found: Vec<_> = self.catalog.backups().iter().rev().filter(matches).collect();
        found.dedup_by(|a, b| a.commit_id() == b.commit_id());
        match found[..] {
            [] => Ok(None),
            [backup] => Ok(Some(self.best_copy(backup))),
            _ => Err(Refusal {
                kind: ErrorKind::Usage,
                reason: format!(
                    "more than one commit has the number {seq}; choose with --generation or --key"
                ),
                choices: found.into_iter().take(10).map(Choice::backup).collect(),
            }),
        }
    }

    /// The windows that hold `position`, oldest first. Where one starts with the very commit that
    /// another ends with, only the later one counts.
    fn windows_holding(self, position: Position) -> Vec<&'a Window> {
        let allowed = self.catalog.windows.iter().filter(|it| self.target.allows(it.generation()));
        let ranges = allowed.filter_map(|window| Some((window, window.range()?)));
        let holding: Vec<_> = ranges.filter(|(_, range)| position.is_within(range)).collect();
        let is_continued = |at: usize| {
            let end = &holding[at].1.to;
            position.compare(end).is_eq()
                && holding[at + 1..].iter().any(|(_, later)| later.from.id() == end.id())
        };
        (0..holding.len()).filter(|at| !is_continued(*at)).map(|at| holding[at].0).collect()
    }

    /// Any base before `stop` gives the same result, so a sound one beats a nearer one.
    fn replay(self, window: &'a Window, stop: Position) -> Option<Route<'a>> {
        let serves = |base: &&Base| base.from.as_ref().is_some_and(|it| stop.compare(it).is_le());
        self.best(window.bases.iter().filter(serves).map(|base| Route::Replay {
            window,
            base,
            stop,
        }))
    }

    fn best_copy(self, backup: &'a Entry) -> &'a Entry {
        let copies =
            self.catalog.backups().iter().filter(|it| it.commit_id() == backup.commit_id());
        self.best(copies.map(Route::Backup)).map_or(backup, Route::backup)
    }

    /// Of routes to one state, the one most likely to work. Of equals it is the last.
    fn best(self, routes: impl Iterator<Item = Route<'a>>) -> Option<Route<'a>> {
        routes.max_by_key(|route| {
            let (backup, keys) = (route.backup(), &self.target.keys);
            let (opens_wal, is_exact) = match route {
                Route::Backup(_) => (true, !backup.is_ahead_of_commit()),
                Route::Replay { window, .. } => {
                    (window.encryptions.iter().all(|it| it.may_open(keys)), true)
                }
            };
            let opens = opens_wal && backup.encryption().may_open(keys);
            (self.catalog.is_intact(backup), self.catalog.is_sound(backup), opens, is_exact)
        })
    }
}
