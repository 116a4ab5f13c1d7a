//! Each provider's endpoint and credentials.
//!
//! A setting is the flag, else the store's own variable, else the shared one. Credentials are
//! taken as a set: if the store has any of its own, no shared one is used, so that nothing meant
//! for one store is sent to the other. Only a pod's federated token, which no store ever sees,
//! serves a store's own role or client too.

mod addressing;
mod aws;
mod aws_tokens;
mod azure;
mod google;
mod tokens;

use std::sync::Arc;

use anyhow::{Result, anyhow};
use futures::TryFutureExt;
use object_store::{
    aws::{AwsAuthorizer, AwsCredential},
    azure::{AzureAuthorizer, AzureCredential, AzureCredentialProvider},
    client::HttpRequest,
    gcp::GcpCredentialProvider,
};

use self::tokens::{Cached, with_own_failure};
use super::{
    Api,
    reply::Failure,
    transport::{Transport, root_cause},
};
use crate::{
    error::usage,
    store::{Provider, Role, StoreConfig, config::var},
};

pub(super) struct Access {
    pub endpoint: String,
    pub provider: Provider,
    pub signer: Signer,
    pub transport: Transport,
}

impl Access {
    pub async fn find(
        api: Api,
        config: &StoreConfig,
        role: Role,
        transport: Transport,
    ) -> Result<Self> {
        match api {
            Api::S3 => aws::access(config, role, transport).await,
            Api::Gcs => google::access(config, role, transport),
            Api::Azure => azure::access(config, role, transport),
        }
    }
}

pub(super) enum Signer {
    Aws { keys: Cached<Arc<AwsCredential>>, region: String },
    Google(Cached<GcpCredentialProvider>),
    Azure { source: Cached<AzureCredentialProvider>, account: String },
}

impl Signer {
    /// `sha256` is the body's. The request itself carries none yet.
    pub async fn sign(
        &self,
        request: &mut HttpRequest,
        sha256: Option<&[u8; 32]>,
    ) -> Result<(), Failure> {
        let none = |error: object_store::Error| Failure::NoCredentials(root_cause(&error));
        let reword = |error: object_store::Error| anyhow!(root_cause(&error));
        match self {
            Self::Aws { keys, region } => {
                let keys = keys.get().await?;
                keys.token.iter().chain([&keys.key_id]).try_for_each(|it| check_token(it))?;
                let digest = sha256.map(|digest| digest.as_slice());
                AwsAuthorizer::new(&keys, "s3", region).try_authorize(request, digest).map_err(none)
            }
            Self::Google(source) => {
                let source = source.get().await?;
                let token = with_own_failure(source.get_credential().map_err(reword)).await?;
                check_token(&token.bearer)?;
                let value = format!("Bearer {}", token.bearer).parse();
                request.headers_mut().extend(value.map(|it| (http::header::AUTHORIZATION, it)));
                Ok(())
            }
            Self::Azure { source, account } => {
                let source = source.get().await?;
                let credential = with_own_failure(source.get_credential().map_err(reword)).await?;
                if let AzureCredential::BearerToken(token) = &*credential {
                    check_token(token)?;
                }
                AzureAuthorizer::new(&credential, account).try_authorize(request).map_err(none)
            }
        }
    }

    /// Drops credentials that the store rejected. False if they cannot be fetched again.
    pub async fn invalidate(&self) -> bool {
        match self {
            Self::Aws { keys, .. } => keys.invalidate().await,
            Self::Google(source) => source.invalidate().await,
            Self::Azure { source, .. } => source.invalidate().await,
        }
    }

    pub fn advice(&self) -> &'static str {
        match self {
            Self::Aws { .. } => "check its AWS keys, profile or role",
            Self::Google(_) => "check GOOGLE_APPLICATION_CREDENTIALS or its workload identity",
            Self::Azure { .. } => "check AZURE_STORAGE_ACCOUNT_KEY or its workload identity",
        }
    }
}

/// The authorizers panic on what cannot go in a header.
fn check_token(token: &str) -> Result<(), Failure> {
    if token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    Err(Failure::NoCredentials("a key or token holds a space or a special character".into()))
}

/// One set of credential variables: a store's own, or the shared one.
#[derive(Clone, Copy)]
struct VariableSet(Option<Role>);

impl VariableSet {
    /// The store's own set if it has any of `names`.
    fn of<'a>(role: Role, names: impl IntoIterator<Item = &'a str>) -> Self {
        Self(names.into_iter().any(|name| var(&role.scoped(name)).is_some()).then_some(role))
    }

    fn is_own(self) -> bool {
        self.0.is_some()
    }

    fn name(self, name: &str) -> String {
        self.0.map_or_else(|| name.into(), |role| role.scoped(name))
    }

    fn get(self, name: &str) -> Option<String> {
        var(&self.name(name))
    }

    fn or_shared(self, name: &str) -> Option<String> {
        self.get(name).or_else(|| SHARED.get(name))
    }

    /// The first that is set of several spellings.
    fn any(self, names: &[&str]) -> Option<String> {
        names.iter().find_map(|name| self.get(name))
    }

    /// Two variables that must be set together.
    fn pair(self, first: &str, second: &str) -> Result<Option<(String, String)>> {
        match (self.get(first), self.get(second)) {
            (Some(first), Some(second)) => Ok(Some((first, second))),
            (None, None) => Ok(None),
            _ => Err(usage!("set both {} and {}, or neither", self.name(first), self.name(second))),
        }
    }
}

const SHARED: VariableSet = VariableSet(None);

/// The flag, else the store's own variable.
fn own_setting(flag: &Option<String>, role: Role, names: &[&str]) -> Option<String> {
    flag.clone().or_else(|| VariableSet(Some(role)).any(names))
}

/// The endpoint that shared variables name. Beside credentials of the store's own, it may well have
/// been set for the other store.
fn shared_endpoint(names: &[&str], role: Role, has_own_credentials: bool) -> Option<String> {
    let (name, endpoint) = names.iter().find_map(|name| Some((name, SHARED.get(name)?)))?;
    if has_own_credentials {
        tracing::warn!(
            "the {role} has its own credentials, but inherits its endpoint from {name}; set {} to \
             the one that is meant",
            role.scoped(name)
        );
    }
    Some(endpoint)
}

fn check_endpoint(endpoint: &str, role: Role) -> Result<String> {
    let is_plain = |url: &url::Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && (url.password(), url.query(), url.fragment()) == (None, None, None)
    };
    let url = url::Url::parse(endpoint).ok().filter(is_plain).ok_or_else(|| {
        usage!("the {role}'s endpoint must look like https://host[:port], with no credentials")
    })?;
    Ok(url.as_str().trim_end_matches('/').into())
}

/// Refuses a region or account that could not be part of a host's name.
fn check_label(label: String, role: Role, what: &str) -> Result<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    if label.is_empty() || !label.bytes().all(is_plain) {
        return Err(usage!("the {role}'s {what} may hold only letters, digits and dashes"));
    }
    Ok(label)
}
