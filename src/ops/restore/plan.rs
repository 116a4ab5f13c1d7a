//! Finds what a restore will read, and tells the user what that leaves out.

use anyhow::Result;

use super::{
    RestoreOptions,
    replay::{Replay, ScannedWal, reader::WalReader, search::search},
};
use crate::{
    catalog::{
        Catalog, generation,
        load::{Objects, Scope, load_with},
        resolve::{Choice, Refusal, Route, resolve},
        target::{Select, Target},
    },
    commit::Point,
    entry::Entry,
    error::{self, ErrorKind, fault_with_hints},
    hint::{self, CommandLine},
    secondary::{Secondary, index::Index},
    time::{Time, show},
};

/// A plan whose WAL, if it has any, has been read and found whole.
pub(super) struct CheckedPlan {
    pub backup: Entry,
    pub replay: Option<Replay>,
    pub newer: Option<Point>,
    pub complete_until: Option<Time>,
}

/// What the user asked for.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub secondary: &'a Secondary,
    pub options: &'a RestoreOptions,
    /// The user's command without its target, to which each hint adds one.
    pub command: &'a CommandLine,
}

/// One reading of the secondary, for one target.
pub(super) struct Planner<'a> {
    pub request: Request<'a>,
    pub target: Target,
    pub catalog: Catalog,
    objects: Objects,
}

impl<'a> Planner<'a> {
    /// `damaged` has the key of each backup that was tried and failed, and why.
    pub async fn load(
        request: Request<'a>,
        target: Target,
        damaged: &[(String, String)],
    ) -> Result<Self> {
        let Request { secondary, command, .. } = request;
        let index = read_index(secondary, &target, command).await?;
        let (mut catalog, mut objects) =
            load_with(secondary, index, Scope::Restore(&target)).await?;
        if !damaged.is_empty() {
            damaged.iter().for_each(|(key, reason)| objects.add_defect(key, reason));
            let (unlisted, pins, now) = (catalog.unlisted, catalog.pins, secondary.clock.now());
            catalog = objects.catalog(catalog.index, Scope::Restore(&target), now).await?;
            (catalog.unlisted, catalog.pins) = (unlisted, pins);
        }
        let mut planner = Self { request, target, catalog, objects };
        if let Select::Before(xid) = planner.target.select {
            planner.find_transaction(xid).await?;
        }
        Ok(planner)
    }

    /// Searches the WAL for `xid`, and then looks for the base that is nearest before it.
    async fn find_transaction(&mut self, xid: u32) -> Result<()> {
        let store = (&self.catalog, &self.objects.chain);
        let found = search(store, (&self.target, xid), &self.request.options.identities).await?;
        if let Some(first) = found.commits().next() {
            let near = Target { select: Select::Lsn(first.just_before().0), ..self.target.clone() };
            let (index, now) = (self.catalog.index.clone(), self.request.secondary.clock.now());
            self.catalog.windows =
                self.objects.catalog(index, Scope::Restore(&near), now).await?.windows;
        }
        self.catalog.search = found;
        Ok(())
    }

    pub async fn plan(&self) -> Result<CheckedPlan> {
        let Self { catalog, target, .. } = self;
        let is_empty = catalog.backups().is_empty() && catalog.stray.is_none();
        if is_empty || target.select == Select::Newest && catalog.listed().next().is_none() {
            let hints = (!is_empty).then(|| Choice::latest(target).hint(self.request.command));
            let message = match self.request.secondary.check_nothing_below().await {
                Err(fleet_root) if is_empty => fleet_root.to_string(),
                _ => self.request.secondary.no_backups().to_string(),
            };
            return Err(fault_with_hints(ErrorKind::Failed, message, hints.into_iter().collect()));
        }
        let refuse = |refusal: Refusal| refusal.into_error(self.request.command);
        let plan = resolve(catalog, target, self.request.secondary.clock.now()).map_err(refuse)?;
        let replay = match plan.route {
            Route::Backup(_) => None,
            Route::Replay { window, base, stop } => {
                let keys = &self.request.options.identities;
                let wal = WalReader::new(&self.objects.chain, window, base.chunks, keys);
                let scanned = ScannedWal::read(wal, base, stop).await?;
                Some(scanned.into_replay(catalog).map_err(refuse)?)
            }
        };
        let backup = plan.route.backup().clone();
        Ok(CheckedPlan { backup, replay, newer: plan.newer, complete_until: plan.complete_until })
    }

    /// Where the newest backup leaves archived commits out, lets the user take them in.
    pub async fn ask_if_newer(&mut self) -> Result<()> {
        let plan = resolve(&self.catalog, &self.target, self.request.secondary.clock.now()).ok();
        let states = plan.and_then(|plan| Some((plan.route.backup().point(), plan.newer?)));
        if let Some(((backup, latest), choose)) =
            states.zip(self.request.options.choose).filter(|_| !self.request.options.dry_run)
        {
            // Not tracked as work to wait for at exit, since only the user can end the read.
            self.target.select =
                tokio::task::spawn_blocking(move || choose(&backup, &latest)).await??;
        }
        Ok(())
    }

    /// Says, before anything is written, how the result may differ from what the user expects.
    pub fn warn(&self, plan: &CheckedPlan) {
        self.catalog.unlisted_warning().inspect(|warning| tracing::warn!("{warning}"));
        if self.target.generation.is_none()
            && matches!(self.target.select, Select::Newest | Select::Latest)
        {
            self.tell_of_other_generations(&plan.backup);
        }
        if let Select::Before(xid) = self.target.select {
            self.tell_of_search(xid);
        }
        if let Some(newer) = &plan.newer {
            let message = format!(
                "the archive goes on past this backup, to {newer}, and the commits up to there \
                 (--seq {}) are left out",
                newer.commit_seq
            );
            match self.command_beside("latest") {
                Some(it) => hint::warn(&message, &[Choice::latest(&self.target).hint(&it)]),
                None => tracing::warn!("{message}; run this again with --latest into a new root"),
            }
        }
        if (self.target.select == Select::Latest || plan.complete_until.is_some())
            && let Some(tail) = self.catalog.lost_tail(plan.backup.generation())
        {
            tracing::warn!("later commits may have been archived, and lost: {}", tail.problem);
        }
        if let Some(until) = plan.complete_until {
            tracing::warn!(
                "this is the last archived commit; the archive is known to be complete up to {}, and \
                 any commit after that is not in it",
                show(until)
            );
        }
        if plan.replay.is_none() && plan.backup.is_ahead_of_commit() {
            tracing::warn!(
                "the app wrote on while the snapshot of {} was made, so it holds part of the next commit",
                plan.backup
            );
        }
    }

    fn tell_of_search(&self, xid: u32) {
        let search = &self.catalog.search;
        if let Some(whole) = search.commits().find(|it| it.xid != xid) {
            tracing::warn!(
                "XID {xid} is a savepoint in transaction {}, all of which is left out",
                whole.xid
            );
        }
        let locked = search.locked.first().map(|_| "it is encrypted for other keys");
        if let Some(why) = search.problems.first().map(String::as_str).or(locked) {
            tracing::warn!("some WAL was not searched for another transaction {xid}: {why}");
        }
    }

    /// The command for a second restore, since this one will have filled its destination.
    /// A fleet has no room for one.
    fn command_beside(&self, label: &str) -> Option<CommandLine> {
        let beside = |url: &str| {
            if self.request.options.dry_run { url.into() } else { hint::beside(url, label) }
        };
        let command = (!self.request.options.is_in_fleet).then(|| self.request.command.clone())?;
        Some(command.map_value("--into", beside).map_value("--into-primary", beside))
    }

    /// After a wipe, an earlier generation holds the real data.
    fn tell_of_other_generations(&self, chosen: &Entry) {
        let catalog = &self.catalog;
        let command = self.command_beside("earlier");
        let hint = |name| Some(Choice::generation(catalog, name)?.hint(command.as_ref()?));
        if let Some((_, mark)) = generation::unaccepted(&catalog.index) {
            let message = "this database replaced another generation, and nobody has accepted that; \
                           it may be the empty database of a wiped primary";
            let other = generation::candidates(&catalog.index)
                .into_iter()
                .rfind(|it| *it != chosen.generation());
            return hint::warn(message, &Vec::from_iter(hint(other.unwrap_or(&mark.replaces))));
        }
        let others = catalog.backups().iter().filter(|it| it.generation() != chosen.generation());
        if let Some(other) = others.max_by_key(|it| it.has_known_generation())
            && chosen.restored_from.is_none()
        {
            let hints = hint::lines(&Vec::from_iter(hint(other.generation()))).join("\n");
            tracing::info!(hints, "the secondary also holds an earlier generation of the database");
        }
    }

    /// The error for a backup that failed, with what can be had in its place.
    pub fn explain(&self, backup: &Entry, cause: anyhow::Error) -> anyhow::Error {
        let (kind, catalog) = (error::kind(&cause), &self.catalog);
        let what = match kind {
            ErrorKind::Damaged => "is damaged, and was not restored",
            ErrorKind::NotYet => "cannot be read yet",
            _ => return cause.context(format!("cannot restore {backup}")),
        };
        let is_latest = self.target.select == Select::Latest && !catalog.is_sound(backup);
        let last = [Some(backup.generation()), catalog.current_generation()]
            .into_iter()
            .flatten()
            .find_map(|name| Choice::last_sound(catalog, name))
            .filter(|_| is_latest);
        let instead = last.or_else(|| Choice::instead_of(catalog, backup));
        let rest = if instead.is_some() {
            "`archiver list` shows all"
        } else {
            "no other sound backup is listed"
        };
        let hints = instead.iter().map(|choice| choice.hint(self.request.command)).collect();
        fault_with_hints(kind, format!("{backup} {what}: {cause:#}; {rest}"), hints)
    }

    /// Whether a prune has let anything go since `earlier` was read.
    pub fn was_pruned_since(&self, earlier: &Self) -> bool {
        let (now, before) = (&self.catalog.index, &earlier.catalog.index);
        let was_tombstoned = before.tombstoned();
        now.wal_ranges() != before.wal_ranges()
            || now.tombstoned().iter().any(|key| !was_tombstoned.contains(key))
    }
}

/// Only "the newest backup" needs the index. Any other target is found without one if need be.
async fn read_index(
    secondary: &Secondary,
    target: &Target,
    command: &CommandLine,
) -> Result<Index> {
    match secondary.read_index().await {
        Err(cause) if error::kind(&cause) == ErrorKind::Damaged => {
            let Ok((salvaged, _)) = secondary.salvage_index().await else { return Err(cause) };
            if target.select == Select::Newest {
                let hints = vec![Choice::latest(target).hint(command)];
                return Err(fault_with_hints(ErrorKind::Damaged, format!("{cause:#}"), hints));
            }
            tracing::warn!("going by the entries beside the archives, since {cause:#}");
            Ok(salvaged)
        }
        read => read,
    }
}
