//! The flags of the second store, which `copy`, `run` and `doctor` share.
//!
//! Each has `copy-` before its name, so that the secondary's class and retention in a shared config
//! file never reach the copy.

use anyhow::Result;
use clap::Arg;

use super::{
    spellings::{count, days, days_up_to},
    tiers::LockMode,
};
use crate::{
    retention::Policy,
    secondary::Secondary,
    store::{Role, StoreConfig},
};

#[derive(clap::Args)]
#[command(next_help_heading = "The copy (it has its own retention; with no rule all stays)")]
pub(super) struct CopyTargetArgs {
    /// The second store: a path, or a file://, s3://, gs:// or az:// URL
    #[arg(long, value_name = "URL")]
    copy_to: Option<String>,
    /// Its service, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    copy_endpoint: Option<String>,
    /// Its region
    #[arg(long, value_name = "REGION")]
    copy_region: Option<String>,
    /// The AWS profile for it
    #[arg(long, value_name = "NAME")]
    copy_profile: Option<String>,
    /// Put its S3 bucket in the host name, and not in the path
    #[arg(long)]
    copy_virtual_hosted: bool,
    /// Promise that no two archivers write to it at once
    #[arg(long)]
    copy_single_writer: bool,
    /// Copy even if it holds only another database's backups, which its rules may then delete
    #[arg(long)]
    pub copy_auto_accept: bool,
    /// The provider's class for its archives
    #[arg(long, value_name = "CLASS")]
    copy_storage_class: Option<String>,
    /// Put S3 Object Lock on each archive for N days
    #[arg(long, value_name = "N", value_parser = days_up_to::<36_500>)]
    copy_lock_days: Option<u32>,
    /// Who can lift the lock
    #[arg(long, value_name = "MODE", default_value = "governance", ignore_case = true)]
    copy_lock_mode: LockMode,
    /// Keep every backup that was the newest at some time in the last N days, and WAL for as long
    #[arg(long, value_name = "N", value_parser = days)]
    copy_window_days: Option<u32>,
    /// Keep the N latest backups
    #[arg(long, value_name = "N", value_parser = count)]
    copy_keep_last: Option<u32>,
    /// Keep every backup whose commit is at most N days old
    #[arg(long, value_name = "N", value_parser = days)]
    copy_max_age_days: Option<u32>,
    /// Keep the latest backup of each of the N latest hours that have one
    #[arg(long, value_name = "N", value_parser = count, alias = "copy-keep-hourly")]
    copy_gfs_hourly: Option<u32>,
    /// The same for days, in UTC
    #[arg(long, value_name = "N", value_parser = count, alias = "copy-keep-daily")]
    copy_gfs_daily: Option<u32>,
    /// The same for ISO weeks
    #[arg(long, value_name = "N", value_parser = count, alias = "copy-keep-weekly")]
    copy_gfs_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = count, alias = "copy-keep-monthly")]
    copy_gfs_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = count, alias = "copy-keep-yearly")]
    copy_gfs_yearly: Option<u32>,
    /// Keep the last backup of only the N latest generations [default: of all]
    #[arg(long, value_name = "N", value_parser = count)]
    copy_keep_generations: Option<u32>,
    /// Delete nothing that was copied fewer than N days ago
    #[arg(long, value_name = "N", value_parser = days)]
    copy_min_storage_days: Option<u32>,
    /// Delete backups even under their minimum storage duration
    #[arg(long)]
    copy_no_min_storage_guard: bool,
}

impl CopyTargetArgs {
    /// `None` without `--copy-to`. Of the secondary's settings it shares only the timeout.
    pub async fn open(&self, secondary: &StoreConfig) -> Result<Option<Secondary>> {
        let Some(url) = &self.copy_to else { return Ok(None) };
        let config = StoreConfig {
            endpoint: self.copy_endpoint.clone(),
            region: self.copy_region.clone(),
            profile: self.copy_profile.clone(),
            virtual_hosted: self.copy_virtual_hosted,
            single_writer: self.copy_single_writer,
            storage_class: self.copy_storage_class.clone(),
            lock_days: self.copy_lock_days,
            compliance_lock: self.copy_lock_mode == LockMode::Compliance,
            stall_timeout: secondary.stall_timeout,
            ..StoreConfig::new(url)
        };
        Secondary::open_as(&config, Role::Copy).await.map(Some)
    }

    pub fn policy(&self, no_retention: bool) -> Result<Policy> {
        if no_retention {
            return Ok(Policy::default());
        }
        let policy = Policy {
            keep_last: self.copy_keep_last,
            max_age_days: self.copy_max_age_days,
            window_days: self.copy_window_days,
            gfs_hourly: self.copy_gfs_hourly,
            gfs_daily: self.copy_gfs_daily,
            gfs_weekly: self.copy_gfs_weekly,
            gfs_monthly: self.copy_gfs_monthly,
            gfs_yearly: self.copy_gfs_yearly,
            keep_generations: self.copy_keep_generations,
            min_storage_days: self.copy_min_storage_days,
            no_min_storage_guard: self.copy_no_min_storage_guard,
        };
        policy.check()?;
        Ok(policy)
    }
}

/// For a command that stores and deletes in the copy alone: `--keep-last` for `--copy-keep-last`,
/// which stays as an alias and as the setting's name.
pub(super) fn without_prefix(arg: Arg) -> Arg {
    let Some(long) = arg.get_long().map(String::from) else { return arg };
    match long.strip_prefix("copy-") {
        None
        | Some("to" | "endpoint" | "region" | "profile" | "virtual-hosted" | "single-writer") => {
            arg
        }
        Some(short) => {
            let other = short.strip_prefix("gfs-").map(|period| format!("keep-{period}"));
            arg.long(short.to_owned()).aliases(other).alias(long.clone())
        }
    }
}
