//! S3 and compatible services.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use aws_config::{
    Region,
    default_provider::credentials::DefaultCredentialsChain,
    meta::region::ProvideRegion,
    profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider},
    provider_config::ProviderConfig,
    retry::RetryConfig,
    web_identity_token::{StaticConfiguration, WebIdentityTokenCredentialsProvider},
};
use aws_credential_types::provider::ProvideCredentials;
use object_store::aws::AwsCredential;

use super::{
    Access, SHARED, Signer, VariableSet,
    aws_tokens::SdkClient,
    check_endpoint, check_label, own_setting, shared_endpoint,
    tokens::{Cached, Expiring},
};
use crate::store::{
    Provider, Role, StoreConfig,
    cloud::transport::{Transport, root_cause},
};

const ENDPOINT: &[&str] = &crate::store::provider::S3_ENDPOINT_VARIABLES;
const REGION: &[&str] = &["AWS_REGION", "AWS_DEFAULT_REGION"];
const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const ROLE: &str = "AWS_ROLE_ARN";
const TOKEN_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";

pub(super) async fn access(
    config: &StoreConfig,
    role: Role,
    transport: Transport,
) -> Result<Access> {
    let profile = own_setting(&config.profile, role, &["AWS_PROFILE"]);
    let own = VariableSet(Some(role));
    let has_own_credentials = profile.is_some() || own.any(&[KEY_ID, ROLE]).is_some();
    let setting = async |flag, variables, key| {
        Setting::find(own_setting(flag, role, variables), variables, &profile, key).await
    };
    let region = setting(&config.region, REGION, "region").await.value();
    let region = check_label(region.unwrap_or_else(|| "us-east-1".into()), role, "region")?;
    let ca_bundle = setting(&None, &["AWS_CA_BUNDLE"], "ca_bundle").await.value();
    let transport = transport.with_ca_bundle(ca_bundle.map(Into::into));

    let given = setting(&config.endpoint, ENDPOINT, "endpoint_url").await;
    let is_in_doubt = has_own_credentials && matches!(given, Setting::Shared(_));
    let given = if is_in_doubt { shared_endpoint(ENDPOINT, role, true) } else { given.value() };
    let endpoint = match given {
        Some(endpoint) => check_endpoint(&endpoint, role)?,
        None if region.starts_with("cn-") => format!("https://s3.{region}.amazonaws.com.cn"),
        None => format!("https://s3.{region}.amazonaws.com"),
    };
    let client = SdkClient::new(&transport, role, (!is_in_doubt).then_some(&endpoint));
    let keys =
        credentials(role, profile, Region::new(region.clone()), client, transport.stall_timeout)?;
    let provider = Provider::of_s3_endpoint(Some(&endpoint));
    Ok(Access { endpoint, provider, signer: Signer::Aws { keys, region }, transport })
}

/// A setting, and whom it was made for.
enum Setting {
    Own(String),
    Shared(String),
    /// From the default profile, if that has it.
    Default(Option<String>),
}

impl Setting {
    /// Whatever is the store's own, its profile too, comes before the shared variables.
    async fn find(
        own: Option<String>,
        shared: &[&str],
        profile: &Option<String>,
        key: &str,
    ) -> Self {
        let own = match own {
            None if profile.is_some() => in_profile(profile.clone(), key).await,
            own => own,
        };
        match (own, SHARED.any(shared)) {
            (Some(own), _) => Self::Own(own),
            (None, Some(shared)) => Self::Shared(shared),
            (None, None) if profile.is_some() => Self::Default(None),
            (None, None) => Self::Default(in_profile(None, key).await),
        }
    }

    fn value(self) -> Option<String> {
        match self {
            Self::Own(value) | Self::Shared(value) => Some(value),
            Self::Default(value) => value,
        }
    }
}

async fn in_profile(profile: Option<String>, key: &str) -> Option<String> {
    if key == "region" {
        return profile_region(profile).await;
    }
    let (disk, variables, files) = Default::default();
    let profiles = aws_config::profile::load(&disk, &variables, &files, profile.map(Into::into));
    profiles.await.ok()?.get(key).filter(|value| !value.is_empty()).map(str::to_owned)
}

/// The SDK also looks in the profile's `source_profile`.
async fn profile_region(profile: Option<String>) -> Option<String> {
    let builder = ProfileFileRegionProvider::builder();
    let builder = profile.into_iter().fold(builder, |builder, name| builder.profile_name(name));
    ProvideRegion::region(&builder.build()).await.map(|region| region.to_string())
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
    client: SdkClient,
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
        // A credential process could run for ever. A request times out first, and is tried again.
        let fetch = source.clone().fetch(region.clone(), client.clone());
        let fetch = tokio::time::timeout(limit.saturating_mul(2), fetch);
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
    let keys = set.pair(KEY_ID, "AWS_SECRET_ACCESS_KEY")?;
    let token = set.get("AWS_SESSION_TOKEN");
    Ok(keys.map(|(key_id, secret_key)| {
        Cached::Fixed(Arc::new(AwsCredential { key_id, secret_key, token }))
    }))
}

impl Source {
    /// The provider is made anew, so that files are read again after keys were rotated.
    async fn fetch(
        self,
        region: Region,
        client: SdkClient,
    ) -> Result<Expiring<Arc<AwsCredential>>> {
        let plain = ProviderConfig::default().with_region(Some(region.clone()));
        let config =
            plain.clone().with_http_client(client).with_retry_config(RetryConfig::disabled());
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
                // The SDK's own client finds out within seconds that this is no EC2 instance.
                let instance = aws_config::imds::Client::builder().configure(&plain).build();
                let chain = DefaultCredentialsChain::builder().configure(config);
                Box::new(chain.imds_client(instance).region(region).build().await)
            }
        };
        let keys = provider.provide_credentials().await.map_err(|error| {
            // The chain's error goes on to list every provider that it tried.
            anyhow!("{:.300}", root_cause(&error).lines().next().unwrap_or_default())
        })?;
        let credential = AwsCredential {
            key_id: keys.access_key_id().into(),
            secret_key: keys.secret_access_key().into(),
            token: keys.session_token().filter(|it| !it.is_empty()).map(str::to_owned),
        };
        Ok((Arc::new(credential), keys.expiry()))
    }
}
