//! The flags for cold storage: how archives go in, and how they come back.

use super::spellings::days_up_to;
use crate::store::StoreConfig;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Cold storage")]
pub(super) struct TierArgs {
    /// The provider's class for new archives, such as GLACIER_IR, COLDLINE or Archive
    #[arg(long, value_name = "CLASS")]
    storage_class: Option<String>,
    /// Put S3 Object Lock on each new archive for N days
    #[arg(long, value_name = "N", value_parser = days_up_to::<36_500>)]
    lock_days: Option<u32>,
    /// Who can lift the lock
    #[arg(long, value_name = "MODE", default_value = "governance", ignore_case = true)]
    lock_mode: LockMode,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum LockMode {
    /// Whoever has s3:BypassGovernanceRetention
    Governance,
    /// Nobody, not even the account's owner
    Compliance,
}

impl TierArgs {
    pub fn apply(&self, mut config: StoreConfig) -> StoreConfig {
        config.storage_class = self.storage_class.clone();
        config.lock_days = self.lock_days;
        config.compliance_lock = self.lock_mode == LockMode::Compliance;
        config
    }
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Cold storage")]
pub(super) struct ThawArgs {
    /// How fast a frozen backup is thawed: S3 has the first three, Azure standard and high
    /// [default: standard]
    #[arg(long, value_name = "TIER", ignore_case = true)]
    #[arg(value_parser = ["bulk", "standard", "expedited", "high"])]
    thaw_tier: Option<String>,
    /// Keep a thawed backup readable for N days [default: 3]
    #[arg(long, value_name = "N", value_parser = days_up_to::<30_000>)]
    thaw_days: Option<u32>,
    /// Wait for a thaw, and do not exit with 75
    #[arg(long)]
    wait: bool,
}

impl ThawArgs {
    pub fn apply(&self, mut config: StoreConfig) -> StoreConfig {
        config.thaw_tier = self.thaw_tier.clone();
        config.thaw_days = self.thaw_days;
        config.wait_for_thaw = self.wait;
        config
    }
}
