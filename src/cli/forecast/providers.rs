//! Whose prices apply, from the settings that the other commands use to reach the stores.

use anyhow::Result;

use crate::store::{Class, Provider, Role};

#[derive(clap::Args)]
#[group(id = "providers")]
#[command(next_help_heading = "Stores (none is contacted)")]
pub(super) struct Args {
    /// The class of the archives, such as GLACIER_IR, COLDLINE or Cool [default: the usual one]
    #[arg(long, value_name = "CLASS")]
    storage_class: Option<String>,
    /// Who holds the backups [default: told from --secondary or the class, or else s3]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    provider: Option<Provider>,
    /// Where the backups will be
    #[arg(long, value_name = "URL")]
    secondary: Option<String>,
    /// The secondary's service, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    secondary_endpoint: Option<String>,
    /// Who holds the primary, and bills its egress [default: told from --primary, or else gcs]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    primary_provider: Option<Provider>,
    /// zeropg's bucket
    #[arg(long, value_name = "URL")]
    primary: Option<String>,
    /// The primary's service, if it is not the provider's own
    #[arg(long, value_name = "URL")]
    primary_endpoint: Option<String>,
}

impl Args {
    pub fn secondary(&self) -> Result<(Provider, &'static Class)> {
        let known = match (self.provider, &self.secondary) {
            (Some(provider), _) => Some(provider),
            (None, Some(url)) => Provider::of_url(url, &self.secondary_endpoint, Role::Secondary)?,
            (None, None) => {
                self.secondary_endpoint.as_deref().map(|it| Provider::of_s3_endpoint(Some(it)))
            }
        };
        Provider::find_class(known, self.storage_class.as_deref())
    }

    /// `None` for a directory.
    pub fn primary(&self) -> Result<Option<Provider>> {
        match (self.primary_provider, &self.primary) {
            (Some(provider), _) => Ok(Some(provider)),
            (None, Some(url)) => Provider::of_url(url, &self.primary_endpoint, Role::Primary),
            (None, None) => Ok(Some(Provider::DEFAULT_PRIMARY)),
        }
    }
}
