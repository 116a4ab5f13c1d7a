//! Azure Blob Storage.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result};
use object_store::{
    RetryConfig, StaticCredentialProvider,
    azure::{
        AzureAccessKey, AzureConfigKey, AzureCredential, AzureCredentialProvider,
        MicrosoftAzureBuilder, split_sas,
    },
};

use super::{
    Access, SHARED, Signer, VariableSet, check_endpoint, check_label, own_setting, shared_endpoint,
    tokens::{Cached, TokenClient},
};
use crate::{
    error::usage,
    store::{Provider, Role, StoreConfig, cloud::transport::Transport},
};

const ACCOUNT: &[&str] = &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"];
const ENDPOINT: &[&str] = &["AZURE_STORAGE_ENDPOINT", "AZURE_STORAGE_SERVICE_ENDPOINT"];
const CONNECTION: &str = "AZURE_STORAGE_CONNECTION_STRING";
const KEY: &[&str] =
    &["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCESS_KEY"];
const SAS: &[&str] = &["AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"];
const TOKEN: &str = "AZURE_STORAGE_TOKEN";
const CLIENT: &str = "AZURE_CLIENT_ID";
const TENANT: &str = "AZURE_TENANT_ID";
const SECRET: &str = "AZURE_CLIENT_SECRET";
const TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";

pub(super) fn access(config: &StoreConfig, role: Role, transport: Transport) -> Result<Access> {
    let others = [CONNECTION, TOKEN, CLIENT, TENANT, SECRET, TOKEN_FILE];
    let set = VariableSet::of(role, [KEY, SAS, &others].concat());
    let connection = Connection::parse(&set.get(CONNECTION).unwrap_or_default());

    let own_account = own_setting(&None, role, ACCOUNT);
    let connected = connection.account();
    if own_account.is_some() && connected.is_some() && own_account != connected {
        let (string, account) = (set.name(CONNECTION), role.scoped(ACCOUNT[0]));
        return Err(usage!("{string} is for another account than {account}; set only one of them"));
    }
    let account = own_account.or(connected).or(SHARED.any(ACCOUNT)).ok_or_else(|| {
        usage!("an az:// {role} needs its account: set {} or {CONNECTION}", ACCOUNT[0])
    })?;
    let account = check_label(account, role, "account")?;
    let endpoint = own_setting(&config.endpoint, role, ENDPOINT)
        .or(connection.endpoint(&account))
        .or_else(|| shared_endpoint(ENDPOINT, role, set.is_own()))
        .unwrap_or(format!("https://{account}.blob.core.windows.net"));

    let source = match fixed_credential(set, &connection, role)? {
        Some(credential) => Cached::Fixed(Arc::new(StaticCredentialProvider::new(credential)) as _),
        None => identity(set, &transport)?,
    };
    let signer = Signer::Azure { source, account };
    Ok(Access {
        endpoint: check_endpoint(&endpoint, role)?,
        provider: Provider::Azure,
        signer,
        transport,
    })
}

/// The fields of a connection string, with their names in lower case.
struct Connection(HashMap<String, String>);

impl Connection {
    fn parse(text: &str) -> Self {
        let fields = text.split(';').filter_map(|field| field.split_once('='));
        Self(
            fields.map(|(name, value)| (name.trim().to_lowercase(), value.trim().into())).collect(),
        )
    }

    fn get(&self, name: &str) -> Option<String> {
        self.0.get(name).cloned()
    }

    /// One with a SAS names its account only in the endpoint.
    fn account(&self) -> Option<String> {
        self.get("accountname").or_else(|| {
            let url = url::Url::parse(&self.get("blobendpoint")?).ok()?;
            Some(url.domain()?.split_once(".blob.")?.0.into())
        })
    }

    fn endpoint(&self, account: &str) -> Option<String> {
        let by_suffix = |suffix| format!("https://{account}.blob.{suffix}");
        self.get("blobendpoint").or(self.get("endpointsuffix").map(by_suffix))
    }
}

fn fixed_credential(
    set: VariableSet,
    connection: &Connection,
    role: Role,
) -> Result<Option<AzureCredential>> {
    if let Some(key) = connection.get("accountkey").or(set.any(KEY)) {
        let key = AzureAccessKey::try_new(&key);
        let key = key.map_err(|_| usage!("the {role}'s Azure account key is not base64"))?;
        return Ok(Some(AzureCredential::AccessKey(key)));
    }
    if let Some(sas) = connection.get("sharedaccesssignature").or(set.any(SAS)) {
        let pairs = split_sas(&sas).ok().filter(|it| it.iter().any(|(name, _)| name == "sig"));
        let pairs =
            pairs.ok_or_else(|| usage!("the {role}'s SAS must look like sv=...&sig=..."))?;
        return Ok(Some(AzureCredential::SASToken(pairs)));
    }
    if set.get(CONNECTION).is_some() && set.get(CLIENT).is_none() {
        return Err(usage!("{} has no AccountKey or SharedAccessSignature", set.name(CONNECTION)));
    }
    Ok(set.get(TOKEN).map(AzureCredential::BearerToken))
}

/// A workload identity or a client secret, else the machine's managed identity.
fn identity(set: VariableSet, transport: &Transport) -> Result<Cached<AzureCredentialProvider>> {
    // A pod has one token, so a store's own client may present the shared one.
    let (client, secret, tenant) = (set.get(CLIENT), set.get(SECRET), set.or_shared(TENANT));
    let token_file = if secret.is_some() { set.get(TOKEN_FILE) } else { set.or_shared(TOKEN_FILE) };
    let is_managed = secret.is_none() && token_file.is_none();
    if !is_managed && (client.is_none() || tenant.is_none()) {
        return Err(usage!("this identity needs {} and {}", set.name(CLIENT), set.name(TENANT)));
    }
    let transport = if is_managed { transport.without_proxy() } else { transport.clone() };
    let mut builder = MicrosoftAzureBuilder::new()
        .with_account("unused")
        .with_container_name("unused")
        // The request that needs the token is what is tried again.
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        .with_http_connector(TokenClient::new(&transport));
    // The token services' addresses are not credentials, so they may be shared.
    let authority = set.or_shared("AZURE_AUTHORITY_HOST");
    let authority = authority.map(|it| it.trim_end_matches('/').to_owned());
    let msi = set.or_shared("IDENTITY_ENDPOINT");
    if [&authority, &msi, &tenant].into_iter().flatten().any(|it| it.parse::<http::Uri>().is_err())
    {
        return Err(usage!("{TENANT}, AZURE_AUTHORITY_HOST or IDENTITY_ENDPOINT is malformed"));
    }
    for (key, value) in [
        (AzureConfigKey::ClientId, client),
        (AzureConfigKey::AuthorityId, tenant),
        (AzureConfigKey::ClientSecret, secret),
        (AzureConfigKey::FederatedTokenFile, token_file),
        (AzureConfigKey::AuthorityHost, authority),
        (AzureConfigKey::MsiEndpoint, msi),
    ] {
        builder = value.into_iter().fold(builder, |builder, value| builder.with_config(key, value));
    }
    // The provider renews its own token. After a rejection, a new provider is built.
    Ok(Cached::renewed(move || {
        let store = builder.clone().build().context("the Azure identity is incomplete");
        std::future::ready(store.map(|store| (store.credentials().clone(), None)))
    }))
}
