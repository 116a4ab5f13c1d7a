//! Is everything that the primary has committed archived?
//!
//! The age of the newest backup does not say: an idle database's is old, and all is well. Nor does
//! the age of the current commit: a busy database's is young while backups fail for days. What
//! counts is the oldest commit that is not archived.

mod archived;
mod wait;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

pub(crate) use self::{
    archived::{ArchiveStatus, Archived},
    wait::Wait,
};
use crate::{
    commit::{Commit, Point},
    entry::{Encryption, Entry},
    error::damaged,
    hint::Hint,
    primary::{Primary, manifest::State},
    secondary::Secondary,
    time::{Stamp, roughly},
};

#[derive(Debug, Clone, Default)]
pub(crate) struct StatusOptions {
    pub max_lag: Duration,
    /// Gives a database that has just been created `max_lag` to get its first backup.
    pub allow_new: bool,
    pub allow_vanished: bool,
    pub auto_accept: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "the database may be behind: call `check`"]
pub(crate) struct StatusReport {
    pub healthy: bool,
    /// A [`ArchiveStatus`], or `behind` for a wait that is too long.
    pub state: String,
    pub reason: String,
    /// Why no page or WAL record of the newest backup has been checked, if none has.
    pub unchecked: Option<String>,
    /// What to run about it.
    pub hints: Vec<Hint>,
    pub lag_seconds: f64,
    /// False where the time of the oldest unarchived commit is only estimated.
    pub lag_is_exact: bool,
    pub waiting_since: Option<Stamp>,
    /// The primary's.
    pub commit: Option<Commit>,
    /// The newest.
    pub backup: Option<Entry>,
    pub backups: u64,
    /// The last commit whose WAL is archived.
    pub wal: Option<Point>,
    /// How long the next one has waited for the follower. `None` if no WAL is archived.
    pub wal_lag_seconds: Option<f64>,
    #[serde(skip)]
    pub wal_wait: Option<String>,
}

impl StatusReport {
    pub fn check(&self) -> Result<()> {
        if self.healthy { Ok(()) } else { Err(damaged!("{}", self.reason)) }
    }
}

pub(crate) async fn run(
    primary: &Primary,
    secondary: &Secondary,
    options: &StatusOptions,
) -> Result<StatusReport> {
    let archived = Archived::read(secondary).await?;
    archived.unlisted_warning.iter().for_each(|warning| tracing::warn!("{warning}"));
    let state = primary.state_after(archived.last_state.as_deref()).await?;
    let now = secondary.clock.now();
    let (status, mut wait) = archived.judge(&state, now, options.auto_accept);
    let manifest = if let State::Committed(manifest) = &state { Some(manifest) } else { None };
    let is_new = manifest.is_some_and(|it| it.snapshot_seq() == Some(0) || it.source.is_some());
    let mut wal_wait = None;
    if let Some(manifest) = manifest {
        let matters = |it: &&mut Wait| archived.sound.is_none() || it.lag(now) >= options.max_lag;
        if let Some(wait) = wait.as_mut().filter(matters) {
            wait.refine(primary, manifest).await;
        }
        wal_wait = archived.wal_wait(manifest, now);
        match (&mut wal_wait, &wait) {
            (Some(wal), Some(wait)) if wal.continues(wait) => *wal = wait.clone(),
            (Some(wal), _) => wal.refine(primary, manifest).await,
            (None, _) => {}
        }
    }
    let lag = wait.as_ref().map_or(Duration::ZERO, |wait| wait.lag(now));
    let healthy = match status {
        ArchiveStatus::Waiting => lag < options.max_lag,
        ArchiveStatus::Unprotected => options.allow_new && is_new && lag < options.max_lag,
        ArchiveStatus::Vanished => options.allow_vanished,
        other => other.is_sound(),
    };
    let is_behind = status == ArchiveStatus::Waiting && !healthy;
    let lag_is_exact = wait.as_ref().is_none_or(|wait| wait.is_exact);
    let (here, there) = (primary.url(), secondary.store.url(""));
    let waited = wait.as_ref().map(|wait| wait.describe(now)).unwrap_or_default();
    let waited = format!("the oldest unarchived commit has waited {waited}");
    let wal_lag = wal_wait.as_ref().map_or(Duration::ZERO, |wait| wait.lag(now));
    let alarm = archived.alarm(status, &state, primary, secondary);
    let reason = match (status, &state, &alarm) {
        (_, _, Some(alarm)) => alarm.message.clone(),
        (ArchiveStatus::Damaged, ..) => archived.defect.clone().unwrap_or_default(),
        (_, State::Moved(place), _) => {
            format!("the database has moved to {place}, and is no longer backed up from here")
        }
        (ArchiveStatus::Empty, ..) => {
            format!("there is no database in {here} and no backup in {there}; check both URLs")
        }
        (ArchiveStatus::Unprotected, ..) => format!("there is no backup in {there} yet"),
        _ if is_behind => format!("{waited}, and --max-lag is {}", roughly(options.max_lag)),
        (ArchiveStatus::Waiting, ..) => waited,
        _ => "everything committed is archived".into(),
    };
    let unchecked = archived.newest.as_ref().and_then(|newest| unchecked(newest, secondary));
    let reason = match &unchecked {
        Some(why) if healthy => format!("{reason}, but the newest backup is unchecked: {why}"),
        _ => reason,
    };
    Ok(StatusReport {
        healthy,
        state: if is_behind { "behind".into() } else { status.name() },
        reason,
        unchecked,
        hints: alarm.map_or(Vec::new(), |alarm| alarm.hints),
        lag_seconds: lag.as_secs_f64(),
        lag_is_exact,
        waiting_since: wait.map(|wait| wait.since.into()),
        commit: manifest.map(|manifest| manifest.commit.clone()),
        backup: archived.newest,
        backups: archived.backups,
        wal_lag_seconds: archived.wal.as_ref().map(|_| wal_lag.as_secs_f64()),
        wal_wait: wal_wait.map(|wait| wait.describe(now)),
        wal: archived.wal,
    })
}

/// Why no page or WAL record of `backup` has been checked, if none has.
fn unchecked(backup: &Entry, secondary: &Secondary) -> Option<String> {
    let postgres = backup.stored_unchecked().filter(|_| !backup.checked_later)?;
    Some(if postgres.is_known() {
        let (major, mut verify) = (postgres.major, secondary.command("verify"));
        if backup.encryption() != Encryption::NONE {
            verify = verify.with(["--identity", "FILE"]);
        }
        format!("an archiver that did not know Postgres {major} stored it; `{verify}` checks it")
    } else {
        postgres.why_unknown()
    })
}
