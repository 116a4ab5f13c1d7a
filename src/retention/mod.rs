//! Retention. Pure: it decides, and touches nothing.

mod decide;
pub(crate) mod keep;
mod policy;

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

pub(crate) use decide::decide;
pub use keep::Reason;
pub use policy::Policy;

use crate::{
    entry::Entry,
    time::{self, Time, days_after},
};

/// What retention does with each backup. No key is in two lists.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Plan {
    /// Wanted by a rule.
    pub kept: Vec<Kept>,
    /// Wanted by no rule, and not to be deleted yet.
    pub blocked: Vec<Blocked>,
    /// Wanted by no rule.
    pub deleted: Vec<Deleted>,
    /// The size of all that is deleted.
    pub bytes_freed: u64,
}

/// A backup that stays.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Kept {
    /// The archive's key.
    pub key: String,
    /// Every reason that applies. There is at least one.
    pub reasons: Vec<Reason>,
}

/// A backup under its minimum storage duration or an object lock.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Blocked {
    /// The archive's key.
    pub key: String,
    /// When a prune may delete it.
    #[serde(serialize_with = "time::serialize")]
    pub until: DateTime<Utc>,
}

/// A backup that goes.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Deleted {
    /// The archive's key.
    pub key: String,
    /// The archive's size.
    pub size_bytes: u64,
}

/// Decides what `policy` keeps of `backups` at the time `now`. Each list is in the order given.
pub fn retain(backups: &[Entry], policy: &Policy, now: DateTime<Utc>) -> Plan {
    let reasons = keep::reasons(backups, policy, now, |entry| entry.damaged.is_none());
    let holds = unwanted(backups, &reasons).into_iter().map(|it| Hold::of(it, policy)).collect();
    Plan::new(backups, reasons, holds, now)
}

/// The backups that have no reason to stay.
pub(crate) fn unwanted<'a>(backups: &'a [Entry], reasons: &[Vec<Reason>]) -> Vec<&'a Entry> {
    backups.iter().zip(reasons).filter(|(_, why)| why.is_empty()).map(|(entry, _)| entry).collect()
}

/// The time before which a backup is not deleted, if there is one.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Hold(pub Option<Time>);

impl Hold {
    /// What the entry and the policy alone tell.
    pub fn of(entry: &Entry, policy: &Policy) -> Self {
        let days = policy.min_storage_days.filter(|days| *days > 0 && !policy.no_min_storage_guard);
        let minimum = days.map(|days| days_after(entry.stored_at(), days));
        Self(minimum.max(entry.locked_until.as_ref().map(|until| until.time())))
    }
}

impl Plan {
    /// `holds` has one for each of the [`unwanted`].
    pub(crate) fn new(
        backups: &[Entry],
        reasons: Vec<Vec<Reason>>,
        holds: Vec<Hold>,
        now: Time,
    ) -> Self {
        let mut plan = Self::default();
        for (entry, Hold(until)) in unwanted(backups, &reasons).into_iter().zip(holds) {
            let key = entry.key.clone();
            match until.filter(|until| *until > now) {
                Some(until) => plan.blocked.push(Blocked { key, until }),
                None => plan.delete(key, entry.size_bytes),
            }
        }
        let wanted = backups.iter().zip(reasons).filter(|(_, reasons)| !reasons.is_empty());
        plan.kept =
            wanted.map(|(entry, reasons)| Kept { key: entry.key.clone(), reasons }).collect();
        plan
    }

    pub(crate) fn delete(&mut self, key: String, size_bytes: u64) {
        self.bytes_freed = self.bytes_freed.saturating_add(size_bytes);
        self.deleted.push(Deleted { key, size_bytes });
    }
}

/// The usual time between backups: the median of the latest gaps, or a day while there are few.
pub(crate) fn usual_interval(backups: &[Entry]) -> TimeDelta {
    let gaps = backups.windows(2).rev().take(31);
    let mut gaps: Vec<_> =
        gaps.map(|pair| (pair[1].created_at() - pair[0].created_at()).abs()).collect();
    gaps.sort_unstable();
    if gaps.len() < 3 { TimeDelta::days(1) } else { gaps[gaps.len() / 2] }
}
