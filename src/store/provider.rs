//! The providers: how one is recognised, and which classes and prices are its own.

use std::fmt;

use anyhow::Result;

use super::{
    Role,
    classes::{AZURE, B2, Class, GCS, IBM, R2, S3, TIGRIS, WASABI},
};
use crate::error::usage;

pub(super) const S3_ENDPOINT_VARIABLES: [&str; 2] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Provider {
    #[value(alias = "aws")]
    S3,
    #[value(aliases = ["gs", "gcp", "google"])]
    Gcs,
    #[value(alias = "az")]
    Azure,
    R2,
    Wasabi,
    B2,
    Ibm,
    Tigris,
    /// Any other S3 service. It is taken to mean by a class's name what S3 does.
    #[value(skip)]
    Other,
}

impl Provider {
    /// Who is assumed to hold a primary that the settings do not name.
    pub const DEFAULT_PRIMARY: Self = Self::Gcs;

    /// Who serves `url`, judged without a request. `None` for a directory.
    pub fn of_url(url: &str, endpoint: &Option<String>, role: Role) -> Result<Option<Self>> {
        let own = S3_ENDPOINT_VARIABLES.map(|name| role.scoped(name)).into_iter();
        let set = own.chain(S3_ENDPOINT_VARIABLES.map(String::from)).flat_map(std::env::var);
        let endpoint = endpoint.clone().into_iter().chain(set).find(|value| !value.is_empty());
        match url.split_once("://").map(|(scheme, _)| scheme.to_lowercase()).as_deref() {
            None | Some("file") => Ok(None),
            Some("s3") => Ok(Some(Self::of_s3_endpoint(endpoint.as_deref().map(str::trim)))),
            Some("gs") => Ok(Some(Self::Gcs)),
            Some("az") => Ok(Some(Self::Azure)),
            Some(_) => {
                Err(usage!("the {role}'s URL must be a path, file://, s3://, gs:// or az://"))
            }
        }
    }

    /// The class called `name`, or the usual one, and its provider: `known`, or else whichever of
    /// the three large clouds has such a class, with S3 preferred.
    pub fn find_class(known: Option<Self>, name: Option<&str>) -> Result<(Self, &'static Class)> {
        let candidates = known.map_or(vec![Self::S3, Self::Gcs, Self::Azure], |it| vec![it]);
        let Some(name) = name.map(str::trim) else {
            return Ok((candidates[0], &candidates[0].classes()[0]));
        };
        let spelt = name.replace('-', "_");
        let found: Vec<_> =
            candidates.iter().filter_map(|&it| Some((it, it.class(&spelt)?))).collect();
        match found[..] {
            [only] | [only @ (Self::S3, _), ..] => Ok(only),
            [(first, _), (second, _), ..] => Err(usage!(
                "{first} and {second} both have a class {name:?}; choose one with --provider"
            )),
            [] => {
                let choices = candidates.iter().map(|it| format!("{it} has {}", it.class_names()));
                let choices = choices.collect::<Vec<_>>().join("; ");
                Err(usage!("there is no storage class {name:?}; {choices}"))
            }
        }
    }

    /// Who serves an `s3://` URL at this endpoint.
    pub fn of_s3_endpoint(endpoint: Option<&str>) -> Self {
        const DOMAINS: [(&str, Provider); 10] = [
            ("amazonaws.com", Provider::S3),
            ("amazonaws.com.cn", Provider::S3),
            ("storage.googleapis.com", Provider::Gcs),
            ("r2.cloudflarestorage.com", Provider::R2),
            ("wasabisys.com", Provider::Wasabi),
            ("backblazeb2.com", Provider::B2),
            ("cloud-object-storage.appdomain.cloud", Provider::Ibm),
            ("objectstorage.softlayer.net", Provider::Ibm),
            ("t3.storage.dev", Provider::Tigris),
            ("storage.tigris.dev", Provider::Tigris),
        ];
        let Some(endpoint) = endpoint else { return Self::S3 };
        let url = url::Url::parse(endpoint).ok();
        let host = format!(".{}", url.as_ref().and_then(url::Url::host_str).unwrap_or(endpoint));
        let found = DOMAINS.iter().find(|(domain, _)| host.ends_with(&format!(".{domain}")));
        found.map_or(Self::Other, |&(_, provider)| provider)
    }

    /// Its name, its classes, and its price for sending a GB to the internet.
    fn profile(self) -> (&'static str, &'static [Class], f64) {
        match self {
            Self::S3 => ("Amazon S3", S3, 0.09),
            Self::Gcs => ("Google Cloud Storage", GCS, 0.12),
            Self::Azure => ("Azure Blob Storage", AZURE, 0.087),
            Self::R2 => ("Cloudflare R2", R2, 0.0),
            Self::Wasabi => ("Wasabi", WASABI, 0.0),
            Self::B2 => ("Backblaze B2", B2, 0.0),
            Self::Ibm => ("IBM Cloud Object Storage", IBM, 0.09),
            Self::Tigris => ("Tigris", TIGRIS, 0.0),
            Self::Other => ("an S3-compatible service", S3, 0.0),
        }
    }

    /// The first is the one that a new bucket uses.
    pub fn classes(self) -> &'static [Class] {
        self.profile().1
    }

    /// The classes worth choosing, for a message.
    pub(super) fn class_names(self) -> String {
        let usual = self.classes().iter().filter(|class| !class.niche);
        usual.map(|class| class.name).collect::<Vec<_>>().join(", ")
    }

    /// `name` may be in any letter case.
    pub fn class(self, name: &str) -> Option<&'static Class> {
        self.classes().iter().find(|class| class.name.eq_ignore_ascii_case(name))
    }

    /// The class of an object written with none, unless its bucket says otherwise.
    pub fn default_class(self) -> Option<&'static Class> {
        self.classes().first().filter(|_| self != Self::Other)
    }

    /// Whether an object that a lifecycle rule has moved to `class` needs a thaw.
    pub(super) fn freezes(self, class: &str) -> bool {
        self.class(class).is_some_and(|class| !class.thaws.is_empty())
            || self == Self::Ibm && matches!(class, "GLACIER" | "ACCELERATED")
    }

    /// Whether a bucket can give a colder class to the objects that ask for none.
    pub(super) fn may_have_cold_default(self) -> bool {
        !matches!(self, Self::S3 | Self::Wasabi | Self::B2 | Self::Ibm)
    }

    /// The minimum storage duration of an object in `class`, or in the default one.
    pub fn min_days(self, class: Option<&str>) -> u32 {
        match (self, class.unwrap_or_default()) {
            // Only a lifecycle rule puts an object there.
            (Self::Ibm, "GLACIER" | "ACCELERATED") => 90,
            (_, name) => self.class(name).or(self.default_class()).map_or(0, |it| it.min_days),
        }
    }

    /// What to tell the user where the prices are not the provider's own.
    pub fn price_warning(self) -> Option<&'static str> {
        let warning =
            "this service's prices are not known, so Amazon's stand in; give --storage-price";
        (self == Self::Other).then_some(warning)
    }

    /// The price of sending a GB to the internet, which includes other providers.
    pub fn egress_per_gb(self) -> f64 {
        self.profile().2
    }
}

impl fmt::Display for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.profile().0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provider_is_known_by_the_end_of_its_host_name() {
        for (endpoint, provider) in [
            (None, Provider::S3),
            (Some("https://s3.eu-west-1.amazonaws.com"), Provider::S3),
            (Some("https://0a1b.eu.R2.cloudflarestorage.com/"), Provider::R2),
            (Some("https://s3.wasabisys.com:443"), Provider::Wasabi),
            (Some("s3.us-west-004.backblazeb2.com"), Provider::B2),
            (Some("https://s3.eu-de.cloud-object-storage.appdomain.cloud"), Provider::Ibm),
            (Some("https://storage.googleapis.com"), Provider::Gcs),
            (Some("https://t3.storage.dev"), Provider::Tigris),
            (Some("https://fly.storage.tigris.dev"), Provider::Tigris),
            (Some("https://notwasabisys.com"), Provider::Other),
            (Some("http://127.0.0.1:9000/s3.amazonaws.com"), Provider::Other),
        ] {
            assert_eq!(Provider::of_s3_endpoint(endpoint), provider, "{endpoint:?}");
        }
    }

    #[test]
    fn one_name_has_each_providers_own_minimum() {
        for (provider, class, days) in [
            (Provider::Gcs, Some("archive"), 365),
            (Provider::Azure, Some("ARCHIVE"), 180),
            (Provider::S3, Some("archive"), 0),
            (Provider::Wasabi, None, 90),
            (Provider::Tigris, Some("GLACIER_IR"), 90),
            (Provider::Ibm, Some("ACCELERATED"), 90),
            (Provider::Other, Some("GLACIER"), 90),
            (Provider::Other, None, 0),
        ] {
            assert_eq!(provider.min_days(class), days, "{class:?} on {provider}");
        }
    }
}
