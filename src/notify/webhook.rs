//! A URL that is its own password: whoever knows it can post there, or silence an alarm. Only its
//! host is ever shown.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reqwest::{Client, ClientBuilder, RequestBuilder, Url};

use crate::error::usage;

const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(500);

pub(crate) struct Webhook(Url);

impl Webhook {
    pub fn parse(flag: &str, url: &str) -> Result<Self> {
        let url = Url::parse(url.trim()).ok().filter(|it| matches!(it.scheme(), "http" | "https"));
        url.map(Self).ok_or_else(|| usage!("{flag} must look like https://host/path"))
    }

    pub async fn send_heartbeat(&self) -> Result<()> {
        self.send("heartbeat", |client| client, Client::get).await
    }

    /// Follows no redirect, which would turn the POST into a GET that seems to succeed.
    pub(super) async fn post(&self, fill: impl Fn(RequestBuilder) -> RequestBuilder) -> Result<()> {
        let direct = |client: ClientBuilder| client.redirect(reqwest::redirect::Policy::none());
        self.send("notification", direct, |client, url| fill(client.post(url))).await
    }

    async fn send(
        &self,
        what: &str,
        configure: fn(ClientBuilder) -> ClientBuilder,
        request: impl Fn(&Client, Url) -> RequestBuilder,
    ) -> Result<()> {
        let attempt = async || {
            let response = request(&self.client(configure)?, self.0.clone()).send().await;
            let status = response.map_err(reqwest::Error::without_url)?.status();
            ensure!(status.is_success(), "it answered {status}");
            Ok(())
        };
        if attempt().await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(RETRY_DELAY).await;
        let host = self.0.host_str().unwrap_or_default();
        attempt().await.with_context(|| format!("cannot send the {what} to {host}"))
    }

    /// It is made anew each time, so that its certificates take no memory between requests.
    fn client(&self, configure: fn(ClientBuilder) -> ClientBuilder) -> reqwest::Result<Client> {
        let agent = concat!("cold-archiver/", env!("CARGO_PKG_VERSION"));
        let builder =
            || configure(Client::builder().timeout(TIMEOUT).referer(false).user_agent(agent));
        match builder().build() {
            // An image need not have any certificates. Plain HTTP needs them only for a redirect.
            Err(_) if self.0.scheme() == "http" => builder().tls_certs_only([]).build(),
            built => built,
        }
    }
}
