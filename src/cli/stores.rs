//! The flags that say where the stores are.

use std::time::Duration;

use anyhow::Result;

use crate::{fleet::Fleet, primary::Primary, secondary::Secondary, store::StoreConfig};

const SWAP_CHECK_TIMEOUT: Duration = Duration::from_secs(3);

/// How to reach a primary, whichever flag names it.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Stores")]
pub(super) struct PrimaryAccess {
    /// The primary's service, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    primary_endpoint: Option<String>,
    /// The primary's region
    #[arg(long, value_name = "REGION")]
    primary_region: Option<String>,
    /// The AWS profile for the primary
    #[arg(long, value_name = "NAME")]
    primary_profile: Option<String>,
    /// Put the primary's S3 bucket in the host name, and not in the path
    #[arg(long)]
    primary_virtual_hosted: bool,
}

impl PrimaryAccess {
    /// The flags of the `secondary` have the timeout of both stores.
    pub async fn open(&self, url: &str, secondary: &SecondaryAccess) -> Result<Primary> {
        let mut config = StoreConfig::new(url);
        config.endpoint = self.primary_endpoint.clone();
        config.region = self.primary_region.clone();
        config.profile = self.primary_profile.clone();
        config.virtual_hosted = self.primary_virtual_hosted;
        config.stall_timeout = secondary.stall_timeout;
        Ok(Primary::open(&config).await?)
    }
}

/// How to reach a secondary, whichever flag names it.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Stores")]
pub(super) struct SecondaryAccess {
    /// The secondary's service, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    secondary_endpoint: Option<String>,
    /// The secondary's region
    #[arg(long, value_name = "REGION")]
    secondary_region: Option<String>,
    /// The AWS profile for the secondary
    #[arg(long, value_name = "NAME")]
    secondary_profile: Option<String>,
    /// Put the secondary's S3 bucket in the host name, and not in the path
    #[arg(long)]
    secondary_virtual_hosted: bool,
    /// Promise that no two archivers write at once, for a store without conditional writes
    #[arg(long)]
    single_writer: bool,
    /// Give a request up when no bytes have moved for this long [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = stall_timeout)]
    stall_timeout: Option<Duration>,
}

impl SecondaryAccess {
    pub fn config(&self, url: &str) -> StoreConfig {
        let mut config = StoreConfig::new(url);
        config.endpoint = self.secondary_endpoint.clone();
        config.region = self.secondary_region.clone();
        config.profile = self.secondary_profile.clone();
        config.virtual_hosted = self.secondary_virtual_hosted;
        config.single_writer = self.single_writer;
        config.stall_timeout = self.stall_timeout;
        config
    }
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Stores")]
pub(super) struct PrimaryArgs {
    /// The live database, which is only read: a PGlite datadir, a tarball from dumpDataDir(), or
    /// zeropg's bucket as a path or a file://, s3://, gs:// or az:// URL
    #[arg(long, value_name = "URL")]
    primary: String,
    #[command(flatten)]
    access: PrimaryAccess,
}

impl PrimaryArgs {
    pub async fn open(&self, secondary: &SecondaryArgs) -> Result<Primary> {
        self.access.open(&self.primary, &secondary.access).await
    }
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Stores")]
pub(super) struct SecondaryArgs {
    /// Where the backups are: a path, or a file://, s3://, gs:// or az:// URL
    #[arg(long, value_name = "URL")]
    secondary: String,
    #[command(flatten)]
    access: SecondaryAccess,
}

impl SecondaryArgs {
    pub fn config(&self) -> StoreConfig {
        self.access.config(&self.secondary)
    }

    pub async fn open(&self) -> Result<Secondary> {
        Ok(Secondary::open(&self.config()).await?)
    }
}

/// Fails if the stores are plainly swapped. A store that is down passes: a daemon outlasts that.
pub(super) async fn check_not_swapped(
    primary: &Primary,
    fleet: &Fleet,
    secondary: &Secondary,
) -> Result<()> {
    let check = async {
        if secondary.holds_backups().await {
            return Ok(());
        }
        if fleet.is_single() {
            secondary.check_place().await?;
            primary.check_place().await
        } else {
            // The primary may lie inside the secondary.
            match secondary.check_holds_no_primaries().await {
                Err(swapped) if fleet.live(primary).await.is_ok_and(|it| it.is_empty()) => {
                    Err(swapped)
                }
                _ => Ok(()),
            }
        }
    };
    tokio::time::timeout(SWAP_CHECK_TIMEOUT, check).await.unwrap_or(Ok(()))
}

fn stall_timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let parsed = humantime::parse_duration(text).ok().filter(|it| allowed.contains(it));
    parsed.ok_or("give a duration above zero and up to a day, such as 30s or 2m")
}
