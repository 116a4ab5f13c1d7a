//! Google Cloud Storage.
//!
//! `object_store` turns a service account's key into tokens. It knows no workload identity
//! federation, so the token services are asked here.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::Request;
use object_store::{
    StaticCredentialProvider,
    gcp::{GcpCredential, GcpCredentialProvider, GoogleCloudStorageBuilder},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Access, SHARED, Signer, VariableSet, check_endpoint, own_setting,
    tokens::{Cached, Connector, Expiring, send},
};
use crate::{
    error::usage,
    store::{
        Provider, Role, StoreConfig,
        cloud::{reply::parse_time, transport::Transport},
        config::var,
    },
    text,
};

const ENDPOINT: &[&str] = &["GOOGLE_BASE_URL", "STORAGE_EMULATOR_HOST"];
const TOKEN: &[&str] = &["GOOGLE_BEARER_TOKEN", "GOOGLE_OAUTH_ACCESS_TOKEN"];
const JSON: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
const FILE: &[&str] = &["GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SERVICE_ACCOUNT"];
const GCLOUD_FILE: &str = ".config/gcloud/application_default_credentials.json";
const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";

pub(super) fn access(config: &StoreConfig, role: Role, transport: &Transport) -> Result<Access> {
    let endpoint = match own_setting(&config.endpoint, role, ENDPOINT).or(SHARED.any(ENDPOINT)) {
        // Emulators are named without a scheme.
        Some(host) if config.endpoint.is_none() && !host.contains("://") => {
            format!("http://{host}")
        }
        Some(url) => url,
        None => "https://storage.googleapis.com".into(),
    };
    let signer = Signer::Google(credentials(role, transport.clone())?);
    Ok(Access { endpoint: check_endpoint(&endpoint, role)?, provider: Provider::Gcs, signer })
}

/// A token, else a credentials file, else gcloud's, else the metadata service.
fn credentials(role: Role, transport: Transport) -> Result<Cached<GcpCredentialProvider>> {
    let set = VariableSet::of(role, [TOKEN, FILE, &[JSON]].concat());
    if let Some(token) = set.any(TOKEN) {
        return Ok(Cached::Fixed(fixed(token)));
    }
    let of_gcloud = || Some(Path::new(&var("HOME")?).join(GCLOUD_FILE)).filter(|it| it.exists());
    let source = match (set.get(JSON), set.any(FILE).map(PathBuf::from).or_else(of_gcloud)) {
        (Some(json), _) => Source::Json(json),
        (None, Some(path)) => Source::File(path),
        (None, None) => {
            let transport = transport.without_proxy();
            return Ok(Cached::renewed(move || from_metadata(transport.clone())));
        }
    };
    source.read().map_err(|why| usage!("the {role}'s Google credentials are unusable: {why:#}"))?;
    Ok(Cached::renewed(move || source.clone().fetch(transport.clone())))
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
        client_id: String,
        client_secret: String,
        refresh_token: String,
        token_uri: Option<String>,
    },
    ExternalAccount(Federation),
}

#[derive(Deserialize)]
struct Federation {
    audience: String,
    subject_token_type: String,
    token_url: String,
    service_account_impersonation_url: Option<String>,
    credential_source: TokenFile,
}

#[derive(Deserialize)]
struct TokenFile {
    file: PathBuf,
    #[serde(default)]
    format: BTreeMap<String, String>,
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
                "{name} must be the JSON of a service_account, an authorized_user, or an \
                 external_account whose credential_source is a file"
            )
        })?;
        Ok((identity, json))
    }

    async fn fetch(self, transport: Transport) -> Result<Expiring<GcpCredentialProvider>> {
        let (identity, json) = self.read()?;
        let (token, expiry) = match identity {
            Identity::ServiceAccount {} => {
                let builder = GoogleCloudStorageBuilder::new()
                    .with_bucket_name("unused")
                    .with_service_account_key(json)
                    .with_http_connector(Connector(transport));
                let store = builder.build().ok().context("the service account's key is broken")?;
                return Ok((store.credentials().clone(), None));
            }
            Identity::AuthorizedUser { client_id, client_secret, refresh_token, token_uri } => {
                let url = token_uri.as_deref().unwrap_or("https://oauth2.googleapis.com/token");
                let fields = [
                    ("grant_type", "refresh_token"),
                    ("client_id", &client_id),
                    ("client_secret", &client_secret),
                    ("refresh_token", &refresh_token),
                ];
                token(&transport, form(url, &fields)?).await?
            }
            Identity::ExternalAccount(federation) => federation.exchange(&transport).await?,
        };
        Ok((fixed(token), expiry))
    }
}

impl Federation {
    async fn exchange(&self, transport: &Transport) -> Result<Expiring<String>> {
        let subject = self.credential_source.read()?;
        let fields = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("requested_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("scope", SCOPE),
            ("audience", &self.audience),
            ("subject_token_type", &self.subject_token_type),
            ("subject_token", &subject),
        ];
        let federated = token(transport, form(&self.token_url, &fields)?).await?;
        let Some(url) = &self.service_account_impersonation_url else { return Ok(federated) };
        let request = Request::post(url)
            .header("authorization", format!("Bearer {}", federated.0))
            .header("content-type", "application/json");
        token(transport, request.body(json!({"scope": [SCOPE]}).to_string().into())?).await
    }
}

impl TokenFile {
    fn read(&self) -> Result<String> {
        let text = read_file(&self.file)?;
        let Some(field) = self.format.get("subject_token_field_name") else {
            return Ok(text.trim().into());
        };
        let json: Value = serde_json::from_str(&text).unwrap_or_default();
        let token = json[field].as_str().map(str::to_owned);
        token.with_context(|| format!("{} has no field {field}", self.file.display()))
    }
}

async fn from_metadata(transport: Transport) -> Result<Expiring<GcpCredentialProvider>> {
    let host = var("GCE_METADATA_HOST").unwrap_or("metadata.google.internal".into());
    let url = format!("http://{host}/computeMetadata/v1/instance/service-accounts/default/token");
    let request = Request::get(url).header("metadata-flavor", "Google").body(Bytes::new())?;
    token(&transport, request).await.map(|(token, expiry)| (fixed(token), expiry))
}

fn read_file(path: &Path) -> Result<String> {
    text::read_small_file(path).map_err(|why| anyhow!("cannot read {}: {why}", path.display()))
}

fn form(url: &str, fields: &[(&str, &str)]) -> Result<Request<Bytes>> {
    let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let request = Request::post(url).header("content-type", "application/x-www-form-urlencoded");
    Ok(request.body(body.into())?)
}

/// Reads the reply of an OAuth service, or of IAM's `generateAccessToken`.
async fn token(transport: &Transport, request: Request<Bytes>) -> Result<Expiring<String>> {
    let reply: Value = serde_json::from_slice(&send(transport, request).await?).unwrap_or_default();
    let token = reply["access_token"].as_str().or(reply["accessToken"].as_str());
    let lifetime = reply["expires_in"].as_u64().map(Duration::from_secs);
    let expiry = lifetime.and_then(|lifetime| SystemTime::now().checked_add(lifetime));
    let expiry = expiry.or_else(|| Some(parse_time(reply["expireTime"].as_str()?)?.into()));
    Ok((token.context("the token service sent no token")?.into(), expiry))
}
