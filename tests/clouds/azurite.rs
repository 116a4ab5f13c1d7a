//! Azurite: Azure Blob Storage with access tiers, and without immutability or roles.

use std::sync::LazyLock;

use object_store::azure::{MicrosoftAzure, MicrosoftAzureBuilder};

use super::signed::ok;
use super::{Cloud, Credentials, Kind};
use crate::support::server::{Server, free_ports};
use crate::support::tools::tool;

pub const ACCOUNT: &str = "coldtests";
pub const KEY: &str = "YXp1cml0ZS1zZWNyZXQtOGIxZg==";

static AZURITE: LazyLock<(Server, String)> = LazyLock::new(|| {
    let [port] = free_ports();
    let args = [
        "--blobHost=127.0.0.1",
        &format!("--blobPort={port}"),
        "--inMemoryPersistence",
        "--disableTelemetry",
        "--skipApiVersionCheck",
    ];
    let env = [("AZURITE_ACCOUNTS", &*format!("{ACCOUNT}:{KEY}"))];
    let server = Server::spawn(&tool("azurite-blob"), args, &env, &[]);
    server.wait_for_port(port);
    (server, format!("http://127.0.0.1:{port}"))
});

/// A new container.
pub fn container() -> Cloud {
    let cloud = Cloud::new(Kind::Azure, &AZURITE.1, Credentials::AzureKey(KEY.into()));
    ok(cloud.bucket_request("PUT", "?restype=container", &[], b""));
    cloud
}

pub(super) fn client(container: &str, key: &str) -> MicrosoftAzure {
    MicrosoftAzureBuilder::new()
        .with_endpoint(format!("{}/{ACCOUNT}", AZURITE.1))
        .with_allow_http(true)
        .with_account(ACCOUNT)
        .with_container_name(container)
        .with_access_key(key)
        .build()
        .unwrap()
}
