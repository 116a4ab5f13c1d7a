//! The follower: copies each commit's WAL from the primary into the chain.
//!
//! A pass extends the chain's last window up to the primary's commit. Where the primary's WAL does
//! not continue that window, it takes a base backup and opens a new one. Any number of followers may
//! run: one that finds its chunk's number taken reads both stores again.

mod copy;
mod end;
mod extend;
mod gap;
mod limits;

use std::sync::Arc;

use anyhow::{Result, bail};
use chrono::TimeDelta;
use serde::Serialize;
use tokio::sync::Semaphore;

pub(crate) use self::limits::SharedLimits;
use self::{
    end::{ChainEnd, Next, OpenWindow, Tip},
    extend::{Extender, Extension},
    gap::GapReason,
    limits::{is_large_copy, take_turn},
};
use super::{
    alarm::Alarm,
    backup::{self, BackupOptions, Outcome},
};
use crate::{
    commit::Point,
    entry::Entry,
    error::damaged,
    primary::{
        Primary,
        bucket::Watch,
        manifest::{Manifest, State},
    },
    secondary::{
        Secondary,
        wal::{chain::Chain, pack},
    },
    time::Time,
};

/// Each further attempt means that the writer compacted, or that another follower was faster.
const MAX_ATTEMPTS: u32 = 50;
/// How often it checks that its window still has a base, which a prune or a lifecycle rule can take.
const RECHECK_INTERVAL: TimeDelta = TimeDelta::minutes(5);
/// The same for an idle database of a fleet, where these checks would be most of the bill.
const IDLE_RECHECK_INTERVAL: TimeDelta = TimeDelta::hours(1);

/// What one pass did.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pass {
    pub chunks: u64,
    pub bytes: u64,
    /// Why commits are missing before the window that was started.
    pub gap: Option<String>,
    /// The base backup that was stored.
    pub base: Option<Entry>,
    /// The last commit that is safe in the secondary.
    pub archived: Option<Point>,
    /// Why there was nothing to follow.
    pub skipped: Option<String>,
    #[serde(skip)]
    pub alarm: Option<Alarm>,
}

impl Pass {
    /// Fails where a backup run would.
    pub fn check(&self) -> Result<()> {
        if let Some(alarm) = self.alarm.as_ref().filter(|alarm| alarm.fails_run()) {
            return Err(alarm.error());
        }
        let damage = self.base.as_ref().and_then(|base| Some((base, base.damage()?)));
        let Some((base, why)) = damage else { return Ok(()) };
        Err(damaged!("the database is damaged: {why}; {base} is stored and marked"))
    }
}

pub(crate) struct Follower {
    primary: Primary,
    secondary: Secondary,
    options: BackupOptions,
    /// Set in a fleet.
    large_copies: Option<Arc<Semaphore>>,
    /// Set only between passes that ended well, so that any other pass starts from the stores.
    last_pass: Option<LastPass>,
}

/// Both stores, as a pass left them.
struct LastPass {
    end: ChainEnd,
    watch: Watch,
    /// What a pass reports while nothing changes.
    idle: Pass,
}

#[derive(PartialEq)]
enum Progress {
    CaughtUp,
    /// What it knew of the primary or of the chain was out of date.
    Stale,
}

impl Follower {
    /// `options` say how a base backup is stored, and who can decrypt the chunks.
    pub fn new(primary: Primary, secondary: Secondary, options: BackupOptions) -> Self {
        Self { primary, secondary, options, large_copies: None, last_pass: None }
    }

    /// [`Self::poll`] for one follower of many. The transfer slot is given back when it ends.
    pub async fn poll_within(&mut self, limits: SharedLimits) -> Result<Pass> {
        let mut limited = Self {
            primary: self.primary.clone(),
            secondary: self.secondary.clone(),
            options: BackupOptions { transfer_slot: Some(limits.transfer), ..self.options.clone() },
            large_copies: Some(limits.large_copies),
            last_pass: self.last_pass.take(),
        };
        let pass = limited.poll().await;
        self.last_pass = limited.last_pass;
        pass
    }

    /// Archives the WAL up to the primary's current commit. It may be dropped at any point.
    pub async fn poll(&mut self) -> Result<Pass> {
        let (now, mut pass) = (self.secondary.clock.now(), Pass::default());
        if let Some(finished) = self.continue_last_pass(now, &mut pass).await? {
            return Ok(finished);
        }
        for attempt in 0..MAX_ATTEMPTS {
            // The chain is read first: a manifest older than its end would look like a rollback.
            let mut end = ChainEnd::read(&self.primary, &self.secondary, &self.options).await?;
            let (state, watch) = self.primary.bucket()?.watch(now).await?;
            match self.catch_up(&mut end, state, &mut pass).await? {
                Progress::CaughtUp => return Ok(self.finish(end, watch, pass).await),
                Progress::Stale => self.secondary.clock.back_off(attempt.min(3)).await,
            }
        }
        bail!("the primary or the WAL chain changed under {MAX_ATTEMPTS} attempts in a row")
    }

    /// Spares reading the chain again. `None` if what the last pass knew of it does not do.
    async fn continue_last_pass(&mut self, now: Time, pass: &mut Pass) -> Result<Option<Pass>> {
        let Some(LastPass { mut end, mut watch, idle }) = self.last_pass.take() else {
            return Ok(None);
        };
        // While nothing changes, this is the pass's only request.
        let Some(state) = self.primary.bucket()?.poll(&mut watch, now).await? else {
            self.last_pass = Some(LastPass { end, watch, idle: idle.clone() });
            return Ok(Some(idle));
        };
        let is_idle = matches!((&state, end.reached()), (State::Committed(manifest), Some(reached))
            if manifest.commit.id() == reached.id());
        let interval = match is_idle && self.large_copies.is_some() {
            true => IDLE_RECHECK_INTERVAL,
            false => RECHECK_INTERVAL,
        };
        let is_recent = (now - end.read_at).abs() <= interval;
        if is_recent && self.catch_up(&mut end, state, pass).await? == Progress::CaughtUp {
            return Ok(Some(self.finish(end, watch, std::mem::take(pass)).await));
        }
        Ok(None)
    }

    /// Adds what it stores to `pass`, which outlives a stale attempt.
    async fn catch_up(
        &self,
        end: &mut ChainEnd,
        state: State,
        pass: &mut Pass,
    ) -> Result<Progress> {
        let State::Committed(manifest) = &state else {
            pass.skipped =
                Some(format!("nothing to follow in {}: {}", self.primary.url(), state.describe()));
            if matches!(state, State::Empty) && !end.has_backups {
                self.primary.check_place().await?;
            }
            let has_vanished = matches!(state, State::Empty) && end.has_backups;
            pass.alarm = has_vanished.then(|| Alarm::vanished(&self.primary, &self.secondary));
            return Ok(Progress::CaughtUp);
        };
        let window = match &mut end.tip {
            Tip::Empty => return self.open_window(end, None, pass).await,
            Tip::Closed(reason) => {
                let reason = reason.clone();
                return self.open_window(end, Some(reason), pass).await;
            }
            Tip::Open(window) => window,
        };
        let reason = match (self.extend(window, manifest, pass).await?, window.next) {
            (Extension::Stale, _) => return Ok(Progress::Stale),
            (Extension::Gap(reason), _) => reason,
            (Extension::Reached, Next::NewWindow) => GapReason::NewRecipients,
            (Extension::Reached, Next::Continue) => return Ok(Progress::CaughtUp),
            (Extension::Reached, Next::NewBase) => {
                window.next = Next::Continue;
                return self.take_base(end, pass).await.map(|_| Progress::CaughtUp);
            }
        };
        self.open_window(end, Some(reason), pass).await
    }

    /// Takes a base backup of the current commit, and starts a window there.
    async fn open_window(
        &self,
        end: &mut ChainEnd,
        reason: Option<GapReason>,
        pass: &mut Pass,
    ) -> Result<Progress> {
        // What we lack, another follower may have copied while it was there.
        if Chain::list(&self.secondary.store, end.number() + 1).await?.last() > 0 {
            return Ok(Progress::Stale);
        }
        let Some(base) = self.take_base(end, pass).await? else { return Ok(Progress::Stale) };
        // A new backup of a commit that the last window holds is a base for that window.
        if reason == Some(GapReason::NoBase) && self.is_last_window_open().await? {
            return Ok(Progress::Stale);
        }
        self.start_window(&base, end, reason, pass).await
    }

    async fn start_window(
        &self,
        base: &Entry,
        end: &mut ChainEnd,
        reason: Option<GapReason>,
        pass: &mut Pass,
    ) -> Result<Progress> {
        let State::Committed(manifest) = self.primary.state().await? else {
            return Ok(Progress::Stale);
        };
        // If the app has committed since, a failure below may only mean that it has also compacted.
        let has_moved_on = base.commit_id() != manifest.commit.id();
        let gap = reason.filter(|reason| reason.loses_commits(end.reached(), base));
        let mut window = match OpenWindow::at(base, &manifest, end.number() + 1, gap.as_ref()) {
            Some(window) => window,
            None if has_moved_on => return Ok(Progress::Stale),
            None => return no_window(base, &manifest, pass),
        };
        match self.extend(&mut window, &manifest, pass).await? {
            Extension::Stale => Ok(Progress::Stale),
            Extension::Gap(_) if has_moved_on => Ok(Progress::Stale),
            Extension::Gap(why) => Err(damaged!("{why}")),
            Extension::Reached => {
                if let Some(why) = &gap {
                    tracing::warn!("the WAL has a gap, since {why}; a new window starts at {base}");
                }
                (pass.gap, end.tip) = (gap.map(|why| why.to_string()), Tip::Open(window));
                // Until the window had a chunk, nothing kept a prune from taking its base.
                let is_listed = self.secondary.read_index().await?.get(&base.key).is_some();
                Ok(if is_listed { Progress::CaughtUp } else { Progress::Stale })
            }
        }
    }

    async fn extend(
        &self,
        window: &mut OpenWindow,
        manifest: &Manifest,
        pass: &mut Pass,
    ) -> Result<Extension> {
        let Self { primary, secondary, options, large_copies, .. } = self;
        let is_large = is_large_copy(window.last.end_lsn, manifest);
        let _turn = take_turn(large_copies.as_deref().filter(|_| is_large)).await;
        let mut extender = Extender::new(primary, secondary, &options.encrypt_to, window);
        let extension = extender.reach(manifest).await?;
        pass.chunks += extender.chunks;
        pass.bytes += extender.bytes;
        pass.archived.clone_from(&window.last.reached);
        Ok(extension)
    }

    /// `None` if the primary has no database any more.
    async fn take_base(&self, end: &mut ChainEnd, pass: &mut Pass) -> Result<Option<Entry>> {
        let report = backup::base(&self.primary, &self.secondary, &self.options).await?;
        let Some(base) = report.backup else { return Ok(None) };
        base.damage().inspect(|why| tracing::warn!("the base backup, {base}, is damaged: {why}"));
        if report.outcome != Outcome::Unchanged {
            pass.base = Some(base.clone());
        }
        (end.has_backups, end.alarm) = (true, report.alarm);
        Ok(Some(base))
    }

    async fn is_last_window_open(&self) -> Result<bool> {
        let end = ChainEnd::read(&self.primary, &self.secondary, &self.options).await?;
        Ok(matches!(end.tip, Tip::Open(_)))
    }

    async fn finish(&mut self, mut end: ChainEnd, watch: Watch, mut pass: Pass) -> Pass {
        if end.has_new_full_range() {
            // A pass that wrote nothing seldom finds a range to pack, so it waits for no turn.
            let _turn = take_turn(self.large_copies.as_deref().filter(|_| pass.chunks > 0)).await;
            if let Err(error) = pack::pack_full_ranges(&self.secondary.store).await {
                tracing::warn!("cannot pack WAL chunks, which stay as they are: {error:#}");
            }
        }
        pass.alarm = pass.alarm.or(end.alarm.clone());
        let idle = Pass { chunks: 0, bytes: 0, gap: None, base: None, ..pass.clone() };
        self.last_pass = Some(LastPass { end, watch, idle });
        pass
    }
}

/// Says why no window can start at `base`, a backup of the current commit.
fn no_window(base: &Entry, manifest: &Manifest, pass: &mut Pass) -> Result<Progress> {
    if manifest.layout.is_some() && manifest.flush_lsn.is_some() {
        bail!("cannot follow the WAL of this Postgres version; upgrade archiver");
    }
    // A version 1 manifest ships no WAL: the backup is all there is.
    pass.skipped = Some(format!("the primary ships no WAL yet, and {base} is its backup"));
    Ok(Progress::CaughtUp)
}
