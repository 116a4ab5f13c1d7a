//! S3 and compatible services.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use aws_config::{
    Region,
    default_provider::credentials::DefaultCredentialsChain,
    meta::region::ProvideRegion,
    profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider},
    provider_config::ProviderConfig,
    web_identity_token::{StaticConfiguration, WebIdentityTokenCredentialsProvider},
};
use aws_credential_types::provider::ProvideCredentials;
use object_store::aws::AwsCredential;

use super::{
    Access, SHARED, Signer, VariableSet, check_endpoint, check_label, own_setting,
    tokens::{Cached, Expiring},
};
use crate::store::{Provider, Role, StoreConfig, cloud::transport::root_cause};

const ENDPOINT: &[&str] = &crate::store::provider::S3_ENDPOINT_VARIABLES;
const REGION: &[&str] = &["AWS_REGION", "AWS_DEFAULT_REGION"];
const ROLE: &str = "AWS_ROLE_ARN";
const TOKEN_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";

pub(super) async fn access(config: &StoreConfig, role: Role, limit: Duration) -> Result<Access> {
    let profile = own_setting(&config.profile, role, &["AWS_PROFILE"]);
    let has_profile = profile.is_some();
    let region = own_setting(&config.region, role, REGION);
    let region = setting(region, has_profile, profile_region(profile.clone()), REGION).await;
    let region = check_label(region.unwrap_or_else(|| "us-east-1".into()), role, "region")?;
    let given = own_setting(&config.endpoint, role, ENDPOINT);
    let given = setting(given, has_profile, profile_endpoint(profile.clone()), ENDPOINT).await;
    let endpoint = match given {
        Some(endpoint) => check_endpoint(&endpoint, role)?,
        None if region.starts_with("cn-") => format!("https://s3.{region}.amazonaws.com.cn"),
        None => format!("https://s3.{region}.amazonaws.com"),
    };
    let keys = credentials(role, profile, Region::new(region.clone()), limit)?;
    let provider = Provider::of_s3_endpoint(Some(&endpoint));
    Ok(Access { endpoint, provider, signer: Signer::Aws { keys, region } })
}

/// Whatever is the store's own, its profile too, comes before the variables in `shared`.
async fn setting(
    own: Option<String>,
    has_own_profile: bool,
    of_profile: impl Future<Output = Option<String>>,
    shared: &[&str],
) -> Option<String> {
    match (own, SHARED.any(shared)) {
        (Some(own), _) => Some(own),
        (None, Some(shared)) if !has_own_profile => Some(shared),
        (None, shared) => of_profile.await.or(shared),
    }
}

async fn profile_region(profile: Option<String>) -> Option<String> {
    let builder = ProfileFileRegionProvider::builder();
    let builder = profile.into_iter().fold(builder, |builder, name| builder.profile_name(name));
    ProvideRegion::region(&builder.build()).await.map(|region| region.to_string())
}

async fn profile_endpoint(profile: Option<String>) -> Option<String> {
    let (disk, variables, files) = Default::default();
    let profiles = aws_config::profile::load(&disk, &variables, &files, profile.map(Into::into));
    profiles.await.ok()?.get("endpoint_url").map(str::to_owned)
}

#[derive(Clone)]
enum Source {
    Profile(String),
    WebIdentity(StaticConfiguration),
    DefaultChain,
}

/// The store's own keys, profile or web identity, else the shared keys, else the usual AWS chain.
fn credentials(
    role: Role,
    profile: Option<String>,
    region: Region,
    limit: Duration,
) -> Result<Cached<Arc<AwsCredential>>> {
    if let Some(keys) = static_keys(VariableSet(Some(role)))? {
        return Ok(keys);
    }
    let source = if let Some(profile) = profile {
        Source::Profile(profile)
    } else if let Some(identity) = web_identity(role)? {
        Source::WebIdentity(identity)
    } else if let Some(keys) = static_keys(SHARED)? {
        return Ok(keys);
    } else {
        Source::DefaultChain
    };
    Ok(Cached::renewed(move || {
        // The SDK's own clients would wait for ever.
        let fetch = tokio::time::timeout(limit, source.clone().fetch(region.clone()));
        async { fetch.await.ok().context("fetching them timed out, by --stall-timeout")? }
    }))
}

/// A pod has one token, so a store's own role may be assumed with the shared one.
fn web_identity(role: Role) -> Result<Option<StaticConfiguration>> {
    let own = VariableSet(Some(role));
    let pair = match own.get(ROLE).zip(own.or_shared(TOKEN_FILE)) {
        None => own.pair(ROLE, TOKEN_FILE)?,
        pair => pair,
    };
    Ok(pair.map(|(role_arn, file)| StaticConfiguration {
        web_identity_token_file: file.into(),
        role_arn,
        session_name: own.get("AWS_ROLE_SESSION_NAME").unwrap_or(format!("archiver-{role}")),
    }))
}

fn static_keys(set: VariableSet) -> Result<Option<Cached<Arc<AwsCredential>>>> {
    let keys = set.pair("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")?;
    let token = set.get("AWS_SESSION_TOKEN");
    Ok(keys.map(|(key_id, secret_key)| {
        Cached::Fixed(Arc::new(AwsCredential { key_id, secret_key, token }))
    }))
}

impl Source {
    /// The provider is made anew, so that files are read again after keys were rotated.
    async fn fetch(self, region: Region) -> Result<Expiring<Arc<AwsCredential>>> {
        let config = ProviderConfig::default().with_region(Some(region.clone()));
        let provider: Box<dyn ProvideCredentials> = match self {
            Self::Profile(name) => {
                let builder = ProfileFileCredentialsProvider::builder().configure(&config);
                Box::new(builder.profile_name(name).build())
            }
            Self::WebIdentity(identity) => {
                let builder = WebIdentityTokenCredentialsProvider::builder().configure(&config);
                Box::new(builder.static_configuration(identity).build())
            }
            Self::DefaultChain => {
                Box::new(DefaultCredentialsChain::builder().region(region).build().await)
            }
        };
        let keys = provider.provide_credentials().await.map_err(|error| {
            // The chain's error goes on to list every provider that it tried.
            anyhow!("{:.300}", root_cause(&error).lines().next().unwrap_or_default())
        })?;
        let credential = AwsCredential {
            key_id: keys.access_key_id().into(),
            secret_key: keys.secret_access_key().into(),
            token: keys.session_token().map(str::to_owned),
        };
        Ok((Arc::new(credential), keys.expiry()))
    }
}
