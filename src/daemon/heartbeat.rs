//! Tells a dead-man's-switch service that a backup has succeeded.
//!
//! Whoever knows the URL can silence the alarm, so only its host is ever shown.

use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::{Client, Url};

use crate::error::usage;

const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(500);

pub(crate) struct Heartbeat(Url);

impl Heartbeat {
    pub fn parse(url: &str) -> Result<Self> {
        let url = Url::parse(url.trim()).ok().filter(|it| matches!(it.scheme(), "http" | "https"));
        url.map(Self).ok_or_else(|| usage!("--heartbeat-url must look like https://host/path"))
    }

    pub(super) async fn send(&self) -> Result<()> {
        if self.request().await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(RETRY_DELAY).await;
        let host = self.0.host_str().unwrap_or_default();
        let sent = self.request().await.map_err(reqwest::Error::without_url);
        sent.with_context(|| format!("cannot send the heartbeat to {host}"))
    }

    /// The client is made anew, so that its certificates take no memory between runs.
    async fn request(&self) -> reqwest::Result<()> {
        let agent = concat!("cold-archiver/", env!("CARGO_PKG_VERSION"));
        let builder = || Client::builder().timeout(TIMEOUT).referer(false).user_agent(agent);
        let client = match builder().build() {
            // An image need not have any certificates. Plain HTTP needs them only for a redirect.
            Err(_) if self.0.scheme() == "http" => builder().tls_certs_only([]).build()?,
            built => built?,
        };
        client.get(self.0.clone()).send().await?.error_for_status().map(drop)
    }
}
