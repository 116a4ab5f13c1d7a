//! How to reach a store.

use std::{fmt, time::Duration};

/// Where a store is, and how to reach it.
///
/// Credentials come from the provider's usual variables and files. A variable with `PRIMARY_` or
/// `SECONDARY_` before its name applies to that store alone, and wins.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct StoreConfig {
    /// A path, or a `file://`, `s3://`, `gs://` or `az://` URL with an optional prefix.
    pub url: String,
    /// The URL of a compatible service.
    pub endpoint: Option<String>,
    /// The bucket's region.
    pub region: Option<String>,
    /// A profile in the AWS configuration files.
    pub profile: Option<String>,
    /// Puts an S3 bucket's name in the host name of each request, and not in its path.
    pub virtual_hosted: bool,
    /// How long a request may move no bytes before it is given up. The default is 30 seconds.
    pub stall_timeout: Option<Duration>,
    /// Promises that only one archiver writes at a time, for a store without conditional writes.
    pub single_writer: bool,
    /// The provider's storage class for new archives, in any letter case.
    pub storage_class: Option<String>,
    /// Puts S3 Object Lock on each new archive for this many days.
    pub lock_days: Option<u32>,
    /// Locks in compliance mode, which nobody can lift, and not in governance mode.
    pub compliance_lock: bool,
    /// How fast a frozen archive is thawed: `bulk`, `standard` (the default), `expedited` or `high`.
    pub thaw_tier: Option<String>,
    /// How many days a thawed archive stays readable. The default is 3.
    pub thaw_days: Option<u32>,
    /// Waits for a thaw, where a read would fail as [`NotYet`](crate::error::ErrorKind::NotYet).
    pub wait_for_thaw: bool,
}

impl StoreConfig {
    /// A store with no further settings.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), ..Self::default() }
    }

    /// The flags that say how the store is reached. An endpoint with a secret in it never opens.
    pub(crate) fn access_flags(&self, role: Role) -> Vec<String> {
        let settings =
            [("endpoint", &self.endpoint), ("region", &self.region), ("profile", &self.profile)];
        let flag = |(name, value): (&str, &Option<String>)| {
            Some([format!("--{role}-{name}"), value.clone()?])
        };
        let addressing = self.virtual_hosted.then(|| format!("--{role}-virtual-hosted"));
        settings.into_iter().filter_map(flag).flatten().chain(addressing).collect()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Primary,
    Secondary,
    /// The second store, which `copy` fills.
    Copy,
}

impl Role {
    /// The name of `variable` for this store alone.
    pub fn scoped(self, variable: &str) -> String {
        format!("{}_{variable}", self.to_string().to_uppercase())
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Primary => "primary",
            Self::Secondary => "secondary",
            Self::Copy => "copy",
        })
    }
}

/// An empty variable counts as unset, and the newline that a mounted secret ends with is dropped.
pub(super) fn var(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}
