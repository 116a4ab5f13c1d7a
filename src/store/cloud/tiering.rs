//! Storage classes and object lock: what new archives get, and what stored ones have.

use anyhow::Result;
use chrono::{SecondsFormat, SubsecRound, Utc};

use super::{Api, Cloud, reply::Reply};
use crate::{
    error::usage,
    store::{Provider, Role, Store, StoreConfig},
    time::{Time, days_after},
};

const THAW_DAYS: u32 = 3;

pub(super) type Headers = Vec<(&'static str, String)>;

/// The settings for classes, locks and thaws, checked against the store's provider.
pub(crate) struct Tiering {
    /// As the provider spells it.
    pub class: Option<String>,
    pub(super) lock_days: Option<u32>,
    pub waits_for_thaw: bool,
    provider: Provider,
    compliance_lock: bool,
    /// In lower case. Only a tier that was asked for speeds up a thaw that is under way.
    pub(super) thaw_tier: Option<String>,
    pub(super) thaw_days: u32,
}

/// How one new archive is stored.
pub(super) struct Placement {
    pub headers: Headers,
    pub class: Option<String>,
    pub until: Option<Time>,
}

/// How an object is stored now.
pub(crate) struct StorageState {
    pub class: Option<String>,
    /// When it got that class, where the store tells.
    pub class_since: Option<Time>,
    /// The end of time for a legal hold.
    pub locked_until: Option<Time>,
}

impl StorageState {
    /// S3 names no class for an object in its standard one.
    pub fn class_name(&self) -> &str {
        self.class.as_deref().unwrap_or("STANDARD")
    }
}

impl Tiering {
    pub(super) fn new(config: &StoreConfig, api: Api, provider: Provider) -> Result<Self> {
        if config.lock_days.is_some() && api != Api::S3 {
            return Err(usage!("--lock-days is S3 Object Lock, which {provider} does not have"));
        }
        if config.lock_days == Some(0) || config.thaw_days == Some(0) {
            return Err(usage!("--lock-days and --thaw-days are at least 1"));
        }
        let class = config.storage_class.as_deref().map(|name| class_name(name.trim(), provider));
        Ok(Self {
            class: class.transpose()?,
            lock_days: config.lock_days,
            waits_for_thaw: config.wait_for_thaw,
            provider,
            compliance_lock: config.compliance_lock,
            thaw_tier: config.thaw_tier.as_deref().map(str::to_lowercase),
            thaw_days: config.thaw_days.unwrap_or(THAW_DAYS),
        })
    }

    /// The minimum storage duration of an object in `class`, or in the default one.
    pub fn min_days(&self, class: Option<&str>) -> u32 {
        self.provider.min_days(class)
    }

    /// How long the standard thaw takes, if `class` needs one.
    pub fn thaw_wait(&self, class: &str) -> Option<&'static str> {
        Some(self.provider.class(class)?.thaw("standard")?.wait)
    }
}

fn class_name(name: &str, provider: Provider) -> Result<String> {
    let is_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.');
    match provider.class(&name.replace('-', "_")) {
        Some(class) => Ok(class.name.into()),
        // An unknown service's operator may have defined any class.
        None if provider == Provider::Other && !name.is_empty() && name.chars().all(is_word) => {
            Ok(name.to_uppercase())
        }
        None => {
            let names = provider.class_names();
            Err(usage!("{provider} has no storage class {name:?}; choose one of {names}"))
        }
    }
}

impl Cloud {
    pub(super) fn class_header(&self) -> &'static str {
        self.bucket.api.pick(["x-amz-storage-class", "x-goog-storage-class", "x-ms-access-tier"])
    }

    /// The provider's warmest class, where the secondary's bucket can have a colder default.
    fn warmest(&self) -> Option<&'static str> {
        let provider = self.bucket.provider;
        let is_needed = provider.may_have_cold_default() && self.bucket.role != Role::Primary;
        is_needed.then_some(provider.classes()[0].name)
    }

    /// The header that keeps a small object warm.
    pub(super) fn warm_class(&self) -> Option<(&'static str, String)> {
        Some((self.class_header(), self.warmest()?.into()))
    }

    /// The colder class that the bucket's default gave a new archive. The entry records it, so
    /// that each prune need not pay a cold class's price to ask again.
    pub(super) async fn inherited_class(&self, key: &str) -> Option<String> {
        let warmest = self.warmest()?;
        self.storage_state(key).await.ok()??.class.filter(|it| !it.eq_ignore_ascii_case(warmest))
    }

    pub(super) fn placement(&self) -> Placement {
        let Tiering { class, lock_days, compliance_lock, .. } = &self.bucket.tiering;
        let until = lock_days.map(|days| days_after(Utc::now().trunc_subsecs(0), days));
        let mut headers = Vec::from_iter(class.clone().map(|class| (self.class_header(), class)));
        if let Some(until) = until {
            let mode = if *compliance_lock { "COMPLIANCE" } else { "GOVERNANCE" };
            let until = until.to_rfc3339_opts(SecondsFormat::Secs, true);
            headers.extend([("x-amz-object-lock-mode", mode.into()), (S3_LOCKED_UNTIL, until)]);
        }
        Placement { headers, class: class.clone(), until }
    }

    pub(super) fn storage_state_in(&self, reply: &Reply) -> StorageState {
        let is =
            |name, value: &str| reply.header(name).is_some_and(|it| it.eq_ignore_ascii_case(value));
        let is_held = is("x-amz-object-lock-legal-hold", "on") || is("x-ms-legal-hold", "true");
        let until = reply.time(self.bucket.api.pick([
            S3_LOCKED_UNTIL,
            "x-goog-object-lock-retain-until-date",
            "x-ms-immutability-policy-until-date",
        ]));
        StorageState {
            class: reply.header(self.class_header()).map(str::to_owned),
            class_since: reply.time("x-ms-access-tier-change-time"),
            locked_until: if is_held { Some(Time::MAX_UTC) } else { until },
        }
    }
}

const S3_LOCKED_UNTIL: &str = "x-amz-object-lock-retain-until-date";
