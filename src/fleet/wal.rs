//! One pass of the WAL follower over one database of a fleet.

use anyhow::Result;

use super::Fleet;
use crate::{
    ops::{
        backup::BackupOptions,
        follow::{Follower, Pass, SharedLimits},
        transfer::TransferSlot,
    },
    primary::Primary,
    secondary::Secondary,
};

impl Fleet {
    /// Archives the WAL of the database `name` below `root`.
    pub async fn archive_wal(
        &self,
        root: &Primary,
        name: &str,
        secondary: Secondary,
        options: &BackupOptions,
    ) -> Result<Pass> {
        let primary = root.member(name)?;
        if let Some(skipped) = skip_unless_bucket(&primary) {
            return Ok(skipped);
        }
        let mut follower = Follower::new(primary, secondary, options.clone());
        self.transfer_if_needed(async |slot| follower.poll_within(self.limits(slot)).await).await
    }

    pub(super) fn limits(&self, transfer: TransferSlot) -> SharedLimits {
        SharedLimits { transfer, large_copies: self.large_copies.clone() }
    }
}

/// A fleet may hold datadirs beside its buckets. The scheduled backups are all that those get.
pub(super) fn skip_unless_bucket(primary: &Primary) -> Option<Pass> {
    let why = primary.bucket().err()?;
    Some(Pass { skipped: Some(why.to_string()), ..Pass::default() })
}
