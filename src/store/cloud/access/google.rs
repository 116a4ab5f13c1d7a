//! Google Cloud Storage.
//!
//! `object_store` signs tokens with a service account's key. `reqsign` speaks to the token services:
//! for a user's login, workload identity federation, impersonation and the metadata service.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::{Request, Response};
use object_store::{
    StaticCredentialProvider,
    gcp::{GcpCredential, GcpCredentialProvider, GoogleCloudStorageBuilder},
};
use reqsign_core::{FileRead, HttpSend, OsEnv, ProvideCredential};
use reqsign_google::{
    AuthorizedUserCredentialProvider, Credential, OAuth2Credentials, VmMetadataCredentialProvider,
};
use serde::Deserialize;

use super::{
    Access, Signer, VariableSet, check_endpoint, own_setting, shared_endpoint,
    tokens::{Cached, Expiring, TokenClient},
};
use crate::{
    error::usage,
    store::{Provider, Role, StoreConfig, cloud::transport::Transport, config::var},
    text,
};

const ENDPOINT: &[&str] = &["GOOGLE_BASE_URL", "STORAGE_EMULATOR_HOST"];
const TOKEN: &[&str] = &["GOOGLE_BEARER_TOKEN", "GOOGLE_OAUTH_ACCESS_TOKEN"];
const JSON: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
const FILE: &[&str] = &["GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SERVICE_ACCOUNT"];
const GCLOUD_FILE: &str = ".config/gcloud/application_default_credentials.json";
const METADATA_HOST: &str = "metadata.google.internal";

pub(super) fn access(config: &StoreConfig, role: Role, transport: Transport) -> Result<Access> {
    let set = VariableSet::of(role, [TOKEN, FILE, &[JSON]].concat());
    let own = own_setting(&config.endpoint, role, ENDPOINT);
    let endpoint = match own.or_else(|| shared_endpoint(ENDPOINT, role, set.is_own())) {
        // Emulators are named without a scheme.
        Some(host) if config.endpoint.is_none() && !host.contains("://") => {
            format!("http://{host}")
        }
        Some(url) => url,
        None => "https://storage.googleapis.com".into(),
    };
    let signer = Signer::Google(credentials(set, role, TokenClient::new(&transport))?);
    Ok(Access {
        endpoint: check_endpoint(&endpoint, role)?,
        provider: Provider::Gcs,
        signer,
        transport,
    })
}

/// A token, else a credentials file, else gcloud's, else the metadata service.
fn credentials(
    set: VariableSet,
    role: Role,
    client: TokenClient,
) -> Result<Cached<GcpCredentialProvider>> {
    if let Some(token) = set.any(TOKEN) {
        return Ok(Cached::Fixed(fixed(token)));
    }
    let of_gcloud = || Some(Path::new(&var("HOME")?).join(GCLOUD_FILE)).filter(|it| it.exists());
    let source = match (set.get(JSON), set.any(FILE).map(PathBuf::from).or_else(of_gcloud)) {
        (Some(json), _) => Source::Json(json),
        (None, Some(path)) => Source::File(path),
        (None, None) => return Ok(Cached::renewed(move || from_metadata(client.clone()))),
    };
    source.read().map_err(|why| usage!("the {role}'s Google credentials are unusable: {why:#}"))?;
    Ok(Cached::renewed(move || source.clone().fetch(client.clone())))
}

fn fixed(bearer: String) -> GcpCredentialProvider {
    Arc::new(StaticCredentialProvider::new(GcpCredential { bearer }))
}

#[derive(Clone)]
enum Source {
    Json(String),
    File(PathBuf),
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Identity {
    ServiceAccount {},
    AuthorizedUser {
        #[serde(flatten)]
        login: OAuth2Credentials,
        token_uri: Option<String>,
    },
    ExternalAccount {},
    ImpersonatedServiceAccount {},
}

impl Source {
    /// The parser's own message is left out, since it can quote the file.
    fn read(&self) -> Result<(Identity, String)> {
        let (json, name) = match self {
            Self::Json(json) => (json.clone(), JSON.into()),
            Self::File(path) => (read_file(path)?, path.display().to_string()),
        };
        let identity = serde_json::from_str(&json).ok().with_context(|| {
            format!(
                "{name} must be the JSON of a service_account, an authorized_user, an \
                 external_account or an impersonated_service_account"
            )
        })?;
        Ok((identity, json))
    }

    async fn fetch(self, client: TokenClient) -> Result<Expiring<GcpCredentialProvider>> {
        match self.read()? {
            (Identity::ServiceAccount {}, json) => {
                let builder = GoogleCloudStorageBuilder::new()
                    .with_bucket_name("unused")
                    .with_service_account_key(json)
                    .with_http_connector(client);
                let store = builder.build().ok().context("the service account's key is broken")?;
                Ok((store.credentials().clone(), None))
            }
            (Identity::AuthorizedUser { login, token_uri: Some(uri) }, _) => {
                let provider = AuthorizedUserCredentialProvider::new(login).with_token_uri(uri)?;
                token(provider, client).await
            }
            (_, json) => token(reqsign_google::StaticCredentialProvider::new(json), client).await,
        }
    }
}

async fn from_metadata(client: TokenClient) -> Result<Expiring<GcpCredentialProvider>> {
    let host = match var("GCE_METADATA_HOST") {
        Some(host) => host,
        // Outside Google's cloud the name does not resolve, and no waiting will change that.
        None if tokio::net::lookup_host((METADATA_HOST, 80)).await.is_err() => {
            bail!("none are set, and this machine has no metadata service")
        }
        None => METADATA_HOST.into(),
    };
    token(VmMetadataCredentialProvider::new().with_endpoint(host), client).await
}

async fn token(
    provider: impl ProvideCredential<Credential = Credential>,
    client: TokenClient,
) -> Result<Expiring<GcpCredentialProvider>> {
    let context =
        reqsign_core::Context::new().with_env(OsEnv).with_file_read(Files).with_http_send(client);
    // The error's causes are left out, since a parser's can quote a secret.
    let credential = provider.provide_credential(&context).await.map_err(|it| anyhow!("{it}"))?;
    let token = credential.and_then(|it| it.token).context("the token service sent no token")?;
    Ok((fixed(token.access_token), token.expires_at.map(|at| at.as_system_time())))
}

fn read_file(path: &Path) -> Result<String> {
    text::read_small_file(path).map_err(|why| anyhow!("cannot read {}: {why}", path.display()))
}

#[derive(Debug)]
struct Files;

impl FileRead for Files {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(read_file(path.as_ref())?.into_bytes())
    }
}

impl HttpSend for TokenClient {
    async fn http_send(&self, request: Request<Bytes>) -> reqsign_core::Result<Response<Bytes>> {
        Ok(Response::new(self.oauth(request).await.map_err(anyhow::Error::new)?))
    }
}
