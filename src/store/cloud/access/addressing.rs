//! Whether an S3 bucket's name goes in the host name of a request, or in its path.

use anyhow::Result;

use super::{Access, SHARED, VariableSet};
use crate::{
    error::usage,
    store::{Provider, Role, StoreConfig, cloud::Api},
};

const VARIABLE: &str = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST";

/// What the settings say of virtual-hosted requests.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Setting {
    Unset,
    Off,
    /// By the variable for all stores, which may have been set for another program.
    OnForAll,
    OnForThisStore,
}

impl Access {
    /// The URL that has `bucket` in its host name, if requests are to be sent that way.
    pub fn virtual_host(
        &self,
        api: Api,
        config: &StoreConfig,
        role: Role,
        bucket: &str,
    ) -> Result<Option<String>> {
        let is_on = |value: String| matches!(&*value.to_lowercase(), "true" | "1");
        let own = config.virtual_hosted.then_some(true);
        let own = own.or(VariableSet(Some(role)).get(VARIABLE).map(is_on));
        let setting = match (own, SHARED.get(VARIABLE).map(is_on)) {
            _ if api != Api::S3 && config.virtual_hosted => {
                return Err(usage!("--{role}-virtual-hosted is only for an s3:// URL"));
            }
            _ if api != Api::S3 => Setting::Off,
            (Some(true), _) => Setting::OnForThisStore,
            (None, Some(true)) => Setting::OnForAll,
            (Some(false), _) | (None, Some(false)) => Setting::Off,
            (None, None) => Setting::Unset,
        };
        match (virtual_host(&self.endpoint, bucket, setting), setting) {
            (None, Setting::OnForThisStore) => Err(usage!(
                "the {role}'s endpoint needs a host name, since the bucket is to go before it"
            )),
            (None, Setting::OnForAll) => {
                tracing::warn!(
                    "{VARIABLE} is ignored for the {role}, whose bucket may have no host name of \
                     its own; if it has, give --{role}-virtual-hosted"
                );
                Ok(None)
            }
            (url, _) => Ok(url),
        }
    }
}

fn virtual_host(endpoint: &str, bucket: &str, setting: Setting) -> Option<String> {
    let provider = Provider::of_s3_endpoint(Some(endpoint));
    // A wildcard certificate does not cover a name with dots.
    let is_known_to_work = provider != Provider::Other && !bucket.contains('.');
    let is_wanted = match setting {
        Setting::Unset => is_known_to_work && provider == Provider::Tigris,
        Setting::Off => false,
        Setting::OnForAll => is_known_to_work,
        Setting::OnForThisStore => true,
    };
    let mut url = url::Url::parse(endpoint).ok().filter(|_| is_wanted)?;
    url.set_host(Some(&format!("{bucket}.{}", url.domain()?))).ok()?;
    Some(url.as_str().trim_end_matches('/').into())
}

#[cfg(test)]
mod tests {
    use super::{Setting::*, *};

    #[test]
    fn tigris_is_virtual_hosted_by_default_and_others_when_asked() {
        for (host, bucket, setting, is_virtual) in [
            ("t3.storage.dev", "cold", Unset, true),
            ("fly.storage.tigris.dev", "cold", Unset, true),
            ("t3.storage.dev", "cold.db", Unset, false),
            ("t3.storage.dev", "cold", Off, false),
            ("s3.us-east-1.amazonaws.com", "cold", Unset, false),
            ("s3.us-east-1.amazonaws.com", "cold", OnForAll, true),
            ("s3.us-east-1.amazonaws.com", "cold.db", OnForAll, false),
            ("minio:9000", "cold", OnForAll, false),
            ("minio:9000", "cold", OnForThisStore, true),
            ("127.0.0.1:9000", "cold", OnForThisStore, false),
        ] {
            let expected = is_virtual.then(|| format!("https://{bucket}.{host}"));
            let found = virtual_host(&format!("https://{host}"), bucket, setting);
            assert_eq!(found, expected, "{bucket} on {host}, {setting:?}");
        }
    }
}
