//! Rules 10 and 11: what `list`, `status` and `restore` say at a step, against the true history.
//!
//! Every plan is held against the objects that are really there. Some are also carried out.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fastrand::Rng;
use futures::FutureExt;

use super::{
    harness::Harness,
    history::{Database, State},
    keyring::{Key, identities},
    limits,
    restore_check::check_restore,
    step::{Changed, Step},
};
use crate::{
    catalog::{
        Catalog,
        load::{Objects, Scope, load},
        resolve::{Refusal, Route, resolve},
        target::{Position, Select, Target},
        window::Range,
    },
    commit::Point,
    error::ErrorKind,
    ops::{
        list::{ListReport, list},
        status::{self, StatusOptions, StatusReport},
    },
    secondary::Secondary,
};

/// One step in this many has one of its plans carried out.
const STEPS_PER_RESTORE: u32 = 8;

/// Checks every step in order, and returns the first that fails.
pub(super) async fn check_steps(
    harness: &Harness,
    rng: &mut Rng,
) -> Option<(usize, anyhow::Error)> {
    let steps = std::mem::take(&mut *harness.steps.lock().unwrap());
    let mut view = None;
    for (at, step) in steps.iter().enumerate() {
        if step.truth.chain.has_foreign_chunk() {
            harness.count("limit: a destroyed chunk's number taken again");
            view = None;
            continue;
        }
        let is_last = at + 1 == steps.len();
        let checked = async {
            let is_new = step.changed == Changed::Secondary || view.is_none();
            if is_new {
                view = Some(View::read(step.open_secondary(harness.bug)).await?);
            }
            let view = view.as_ref().context("nothing was read")?;
            let mut check = Check { harness, step, view, plans: Vec::new() };
            if is_new || is_last {
                check.listed_states().context("rule 10")?;
                check.last_commits().context("rule 11")?;
            }
            check.status().await.context("rule 10")?;
            if is_last || rng.u32(..STEPS_PER_RESTORE) == 0 {
                check.restore_some(if is_last { 3 } else { 1 }, rng).await.context("rule 10")?;
            }
            anyhow::Ok(())
        };
        if let Err(violation) = checked.await {
            return Some((step.line, violation));
        }
    }
    None
}

/// `status` as it passes most easily: no commit waits too long.
pub(super) async fn run_status(harness: &Harness, step: &Step) -> Result<StatusReport> {
    let auto_accept = harness.config.auto_accept;
    let options = StatusOptions { max_lag: Duration::MAX, auto_accept, ..StatusOptions::default() };
    status::run(&step.open_primary(), &step.open_secondary(harness.bug), &options).await
}

/// What a user sees of the secondary.
struct View {
    secondary: Secondary,
    list: ListReport,
    /// The keys that `list` names.
    keys: Vec<Key>,
    /// As `restore --latest` loads it.
    catalog: Catalog,
    objects: Objects,
}

impl View {
    async fn read(secondary: Secondary) -> Result<Self> {
        let list = list(&secondary).await?;
        let named = list.keys.iter().filter_map(|needed| Key::of(&needed.recipients));
        let keys = Vec::from_iter(named.chain([Key::None]));
        let (catalog, objects) =
            load(&secondary, Scope::Restore(&target(Select::Latest, None, &keys))).await?;
        Ok(Self { secondary, list, keys, catalog, objects })
    }
}

fn target(select: Select, generation: Option<&str>, keys: &[Key]) -> Target {
    Target { select, generation: generation.map(Into::into), keys: identities(keys).recipients() }
}

struct Check<'a> {
    harness: &'a Harness,
    step: &'a Step,
    view: &'a View,
    /// Each target that was resolved, and the state that it must give.
    plans: Vec<(Target, &'a State)>,
}

impl<'a> Check<'a> {
    /// Each state that `list` shows can be restored, and it shows no damage that is not there.
    fn listed_states(&mut self) -> Result<()> {
        let (Step { history, truth, .. }, View { list, catalog, .. }) = (self.step, self.view);
        for entry in &list.backups {
            if list.damaged.iter().any(|damaged| damaged.key == entry.key) {
                ensure!(!truth.holds(entry), "a false alarm: `list` shows {entry} as damaged");
                continue;
            }
            let found = self.resolve(Select::Key(entry.key.clone()), None)?.map_err(refused)?;
            ensure!(found.id() == entry.commit_id(), "{entry} restores {found}");
        }
        ensure!(
            catalog.problems.is_empty()
                || truth.has_damage
                || truth.chain.has_lost_floor(&truth.index.wal_ranges())
                || truth.index.backups().iter().any(|entry| !truth.holds(entry)),
            "a false alarm: {:?}",
            catalog.problems
        );
        for Range { from, to } in &list.windows {
            let last = history.state(to.id())?;
            ensure!(last.descends_from(from.id()), "a window joins two histories: {from} to {to}");
            for wanted in last.ancestors().take_while(|it| it.commit.commit_seq >= from.commit_seq)
            {
                // The follower need not have seen where a commit between the two ends.
                let select = match wanted.commit.commit_seq {
                    seq if seq == from.commit_seq || seq == to.commit_seq => Select::Seq(seq),
                    _ => Select::Lsn(wanted.log.end().0),
                };
                match self.resolve(select, Some(&to.generation))? {
                    // Two histories hold the target after a rollback, and two windows may.
                    Err(refusal) if self.is_ambiguous(wanted, &refusal) => {}
                    found => {
                        let found = found.map_err(refused)?;
                        ensure!(found.id() == wanted.id(), "{wanted} in a window restores {found}");
                    }
                }
            }
        }
        list.latest.iter().try_for_each(|latest| self.check_shown(latest))
    }

    fn is_ambiguous(&self, state: &State, refusal: &Refusal) -> bool {
        let holds = |range: &&Range| {
            range.to.generation == state.generation()
                && Position::Seq(state.commit.commit_seq).is_within(range)
        };
        let is_shown_twice = self.view.list.windows.iter().filter(holds).count() > 1;
        match refusal.kind {
            ErrorKind::Usage => is_shown_twice || self.step.history.has_rollback(),
            // The number then means the backup, which `list` shows as damaged.
            ErrorKind::Damaged => is_shown_twice && !self.view.list.damaged.is_empty(),
            _ => false,
        }
    }

    /// Fails unless `commit` is a sound backup, or the end of a window that `list` shows.
    fn check_shown(&self, commit: &Point) -> Result<()> {
        let View { list, catalog, .. } = self.view;
        ensure!(
            catalog.index.copies_of(commit.id()).any(|entry| self.step.truth.holds(entry))
                || list.windows.iter().any(|range| range.to.id() == commit.id()),
            "{commit} of {} is named as the latest, and nothing holds it",
            commit.generation
        );
        Ok(())
    }

    /// `--latest --generation` gives each kept generation's last archived commit.
    fn last_commits(&mut self) -> Result<()> {
        let Step { history, truth, .. } = self.step;
        let mut names = Vec::from_iter(truth.promised.iter().map(|state| state.generation()));
        names.sort_unstable();
        names.dedup();
        for name in names {
            let mut archived = Vec::from_iter(&truth.promised);
            let found = match self.resolve(Select::Latest, Some(name))? {
                Ok(found) => {
                    archived.extend(truth.recorded());
                    found
                }
                // It must refuse where damage has taken the last commit, and offer what is left.
                Err(refusal) if refusal.kind == ErrorKind::Damaged && truth.has_damage => {
                    let offered = self.view.catalog.last_sound_commit(name);
                    let offered = offered.ok_or_else(|| refused(refusal))?.point;
                    self.check_shown(&offered)?;
                    history.state(offered.id())?
                }
                Err(refusal) => return Err(refused(refusal).context(format!("generation {name}"))),
            };
            archived.retain(|it| it.generation() == name && history.is_older(found, it));
            self.check_not_passed_over(found, &archived)?;
        }
        Ok(())
    }

    /// Where `status` passes, `--latest` gives the last archived commit. Where it fails, it has cause.
    async fn status(&mut self) -> Result<()> {
        let (harness, Step { history, truth, .. }) = (self.harness, self.step);
        let report = run_status(harness, self.step).await?;
        let (event, has_cause) = match report.state.as_str() {
            "current" => ("status: current", true),
            "waiting" => ("status: waiting", true),
            "unprotected" => ("status: unprotected", truth.promised.is_empty() || truth.has_damage),
            "damaged" => ("status: damaged", truth.has_damage || truth.lost_indexes > 0),
            "replaced" => (
                "status: replaced",
                !harness.config.auto_accept
                    && (truth.acceptances.may_be_waiting(history)
                        || limits::may_seem_returned(&harness.config, history)),
            ),
            other => bail!("`status` says {other}"),
        };
        harness.count(event);
        ensure!(has_cause, "a false alarm from `status`: {}", report.reason);
        if !report.healthy {
            return Ok(());
        }
        let mut check = || {
            let found = self.resolve(Select::Latest, None)?.map_err(refused)?;
            let (current, mut later) = (history.current(), truth.recorded());
            later.retain(|it| it.database == Database::Main && history.is_older(found, it));
            // After a rollback the commits that it undid may be given too, but none may be missing.
            let lacks_current = report.state == "current" && !found.descends_from(current.id());
            later.extend((lacks_current || found.database != Database::Main).then_some(current));
            self.check_not_passed_over(found, &later)
        };
        check().with_context(|| format!("`status` passes as {}", report.state))
    }

    /// Fails if `found` was taken for the last commit in place of one of `later`, but for a limit.
    fn check_not_passed_over(&self, found: &State, later: &[&Arc<State>]) -> Result<()> {
        let Some(first) = later.first() else { return Ok(()) };
        let is_stray =
            self.view.catalog.stray.as_ref().is_some_and(|it| it.may_hold(&found.commit));
        let limit = |later: &&Arc<State>| match is_stray {
            true => limits::of_bare_archive(&self.harness.config, self.step, found, later),
            false => limits::of_order(&self.harness.config, self.step, found, later),
        };
        let limit = later.iter().find_map(limit);
        self.harness
            .count(limit.with_context(|| format!("--latest gives {found}, and not {first}"))?);
        Ok(())
    }

    /// The state that a restore would give with the keys that `list` names, or its refusal.
    fn resolve(
        &mut self,
        select: Select,
        generation: Option<&str>,
    ) -> Result<Result<&'a State, Refusal>> {
        let target = target(select, generation, &self.view.keys);
        let (View { catalog, objects, .. }, now) = (self.view, self.step.now);
        // Which backups a window contradicts is found out only near the target.
        let is_in_doubt =
            matches!(target.select, Select::Seq(_)) && self.step.history.has_rollback();
        let load =
            || objects.catalog(catalog.index.clone(), Scope::Restore(&target), now).now_or_never();
        let reloaded = is_in_doubt.then(load).flatten().transpose()?;
        let route = match resolve(reloaded.as_ref().unwrap_or(catalog), &target, now) {
            Ok(plan) => plan.route,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if let Some(damage) = catalog.damage(route.backup()) {
            let (kind, reason) = (ErrorKind::Damaged, format!("{}: {damage}", route.backup()));
            return Ok(Err(Refusal { kind, reason, choices: Vec::new() }));
        }
        let state =
            self.follow(route).with_context(|| format!("{:?} does not restore", target.flags()))?;
        let namesakes = self.step.history.0.iter().filter(|it| route.backup().may_hold(&it.commit));
        if !route.backup().inferred || namesakes.count() == 1 {
            self.plans.push((target, state));
        }
        Ok(Ok(state))
    }

    /// Where a route leads, by the objects that are really there.
    fn follow(&self, route: Route) -> Result<&'a State> {
        let (Step { history, truth, .. }, keys) = (self.step, &self.view.keys);
        let backup = route.backup();
        if self.view.catalog.stray.as_ref() == Some(backup) {
            // Only its key tells of it, and that has the time to the second.
            let found = history.0.iter().rfind(|state| backup.may_hold(&state.commit));
            return Ok(found.with_context(|| format!("the writer never made {backup}"))?);
        }
        ensure!(truth.holds(backup), "the object of {backup} is gone");
        let is_named = Key::of(&backup.encryption()).is_some_and(|key| keys.contains(&key));
        ensure!(is_named, "`list` does not name the key of {backup}");
        let Route::Replay { base, stop, .. } = route else {
            return Ok(history.state(backup.commit_id())?);
        };
        let is_stop = |state: &&State| match stop {
            Position::Seq(seq) => state.commit.commit_seq == seq,
            Position::Lsn(lsn) => state.log.end() == lsn,
            Position::Time(time) => state.commit.committed_at.time() <= time,
        };
        for chunk in truth.chain.run_from(base.chunks.first_chunk) {
            ensure!(
                keys.contains(&chunk.key),
                "`list` does not name the key of chunk {}",
                chunk.number()
            );
            if let Some(state) = chunk.state.ancestors().find(is_stop) {
                ensure!(state.descends_from(backup.commit_id()), "{backup} is no base for {state}");
                return Ok(state);
            }
        }
        bail!("the WAL from chunk {} on breaks off before {stop}", base.chunks.first_chunk)
    }

    async fn restore_some(&self, count: usize, rng: &mut Rng) -> Result<()> {
        for (target, wanted) in rng.choose_multiple(&self.plans, count) {
            let View { secondary, keys, .. } = self.view;
            check_restore(self.harness, secondary, target, keys, wanted).await?;
        }
        Ok(())
    }
}

fn refused(refusal: Refusal) -> anyhow::Error {
    anyhow!("a restore is refused: {}", refusal.reason)
}
