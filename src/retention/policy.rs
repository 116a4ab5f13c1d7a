//! What to keep.

use anyhow::Result;
use chrono::TimeDelta;

use crate::error::usage;

/// Which backups to keep: the union of what each rule wants. With no rule, all are kept.
///
/// Rules go by the time of the commit, in UTC. A rule of 0 wants nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// Keep this many of the latest backups.
    pub keep_last: Option<u32>,
    /// Keep every backup whose commit is at most this many days old.
    pub max_age_days: Option<u32>,
    /// Keep every backup that was the newest at some time in this many days.
    pub window_days: Option<u32>,
    /// Keep the latest backup of each of this many latest hours that have one.
    pub gfs_hourly: Option<u32>,
    /// The same for days.
    pub gfs_daily: Option<u32>,
    /// The same for ISO weeks.
    pub gfs_weekly: Option<u32>,
    /// The same for months.
    pub gfs_monthly: Option<u32>,
    /// The same for years.
    pub gfs_yearly: Option<u32>,
    /// Keep the last backup of only this many latest generations, and not of all.
    pub keep_generations: Option<u32>,
    /// Delete nothing that was stored fewer than this many days ago.
    pub min_storage_days: Option<u32>,
    /// Delete backups even under their minimum storage duration.
    pub no_min_storage_guard: bool,
}

impl Policy {
    fn rules(&self) -> impl Iterator<Item = u32> {
        let gfs =
            [self.gfs_hourly, self.gfs_daily, self.gfs_weekly, self.gfs_monthly, self.gfs_yearly];
        [self.keep_last, self.max_age_days, self.window_days].into_iter().chain(gfs).flatten()
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.rules().any(|rule| rule > 0)
    }

    /// Refuses what is more likely a slip than a wish.
    pub(crate) fn check(&self) -> Result<()> {
        if !self.has_rules() && self.rules().next().is_some() {
            return Err(usage!(
                "every retention rule is 0, which would keep nothing; set one above 0, or give no \
                 rule to keep everything"
            ));
        }
        if self.keep_generations == Some(0) {
            return Err(usage!("--keep-generations counts the current one, so it is at least 1"));
        }
        Ok(())
    }

    /// A warning for a secondary whose WAL is followed, if no rule ever prunes that.
    pub(crate) fn wal_growth_warning(&self) -> Option<&'static str> {
        self.window_days.is_none_or(|days| days == 0).then_some(
            "without --window-days no WAL is pruned, so it grows for ever; give --window-days 14, \
             here or to a prune",
        )
    }

    /// A warning if backups taken every `interval` are let go before `min_days` are over.
    pub(crate) fn churn_warning(&self, min_days: u32, interval: TimeDelta) -> Option<String> {
        let interval = interval.as_seconds_f64() / 86_400.0;
        let count = |rule: Option<u32>| f64::from(rule.unwrap_or(0));
        // A GFS rule holds every backup only if no two of them share a period.
        let gfs = [
            (self.gfs_hourly, 1.0 / 24.0),
            (self.gfs_daily, 1.0),
            (self.gfs_weekly, 7.0),
            (self.gfs_monthly, 28.0),
            (self.gfs_yearly, 365.0),
        ];
        let slots = gfs.into_iter().filter(|(_, days)| interval >= days * 0.99).map(|it| it.0);
        let slots = count(slots.chain([self.keep_last]).max().flatten());
        let life = (slots * interval).max(count(self.max_age_days.max(self.window_days)));
        let consequence = if self.no_min_storage_guard {
            "each is deleted early and still billed for the rest"
        } else {
            "each is held until then"
        };
        (self.has_rules() && life.round() < f64::from(min_days)).then(|| {
            format!(
                "this policy would churn: it lets backups go before the minimum storage duration \
                 of {min_days} days, so {consequence}; keep them longer, or use a warmer class"
            )
        })
    }
}
