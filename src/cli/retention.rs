//! The retention flags.

use anyhow::Result;

use super::spellings::{count, days};
use crate::retention::Policy;

#[derive(clap::Args, Clone)]
#[command(
    next_help_heading = "Retention (a backup stays if any rule wants it; with no rule all stay)"
)]
pub(super) struct RetentionArgs {
    /// Keep every backup that was the newest at some time in the last N days (recommended)
    #[arg(long, value_name = "N", value_parser = days)]
    window_days: Option<u32>,
    /// Keep the N latest backups
    #[arg(long, value_name = "N", value_parser = count)]
    keep_last: Option<u32>,
    /// Keep every backup whose commit is at most N days old
    #[arg(long, value_name = "N", value_parser = days)]
    max_age_days: Option<u32>,
    /// Keep the latest backup of each of the N latest hours that have one
    #[arg(long, value_name = "N", value_parser = count, alias = "keep-hourly")]
    gfs_hourly: Option<u32>,
    /// The same for days, in UTC
    #[arg(long, value_name = "N", value_parser = count, alias = "keep-daily")]
    gfs_daily: Option<u32>,
    /// The same for ISO weeks
    #[arg(long, value_name = "N", value_parser = count, alias = "keep-weekly")]
    gfs_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = count, alias = "keep-monthly")]
    gfs_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = count, alias = "keep-yearly")]
    gfs_yearly: Option<u32>,
    /// Keep the last backup of only the N latest generations [default: of all]
    #[arg(long, value_name = "N", value_parser = count)]
    keep_generations: Option<u32>,
    /// Delete nothing that was stored fewer than N days ago
    #[arg(long, value_name = "N", value_parser = days)]
    min_storage_days: Option<u32>,
    /// Delete backups even under their minimum storage duration
    #[arg(long)]
    no_min_storage_guard: bool,
    /// Delete no backup, whatever rules are set
    #[arg(long)]
    pub no_retention: bool,
}

impl RetentionArgs {
    pub fn policy(&self) -> Result<Policy> {
        if self.no_retention {
            return Ok(Policy::default());
        }
        let policy = Policy {
            keep_last: self.keep_last,
            max_age_days: self.max_age_days,
            window_days: self.window_days,
            gfs_hourly: self.gfs_hourly,
            gfs_daily: self.gfs_daily,
            gfs_weekly: self.gfs_weekly,
            gfs_monthly: self.gfs_monthly,
            gfs_yearly: self.gfs_yearly,
            keep_generations: self.keep_generations,
            min_storage_days: self.min_storage_days,
            no_min_storage_guard: self.no_min_storage_guard,
        };
        policy.check()?;
        Ok(policy)
    }
}
