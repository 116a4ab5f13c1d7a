//! Carries the AWS SDK's requests for credentials, and keeps them from the other store.
//!
//! The SDK takes `AWS_ENDPOINT_URL` for the address of every service, and cannot be told not to. It
//! would send a pod's token or an SSO login to whichever store that variable was set for.

use aws_smithy_runtime_api::client::{
    http::{
        HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpConnector,
    },
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
    runtime_components::RuntimeComponents,
};
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use url::{Origin, Url};

use super::{
    SHARED,
    tokens::{TokenClient, remember},
};
use crate::store::{
    Role,
    cloud::{reply::Failure, transport::Transport},
};

/// An address in one of these was named as a token service's on purpose.
const TOKEN_SERVICES: [&str; 4] = [
    "AWS_ENDPOINT_URL_STS",
    "AWS_ENDPOINT_URL_SSO",
    "AWS_ENDPOINT_URL_SSO_OIDC",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
];

#[derive(Debug, Clone)]
pub(super) struct SdkClient {
    client: TokenClient,
    role: Role,
    /// Where `AWS_ENDPOINT_URL` points, unless that is known to be meant for this store.
    other_store: Option<Origin>,
}

impl SdkClient {
    /// `endpoint` is the store's, where there is no doubt that it was meant.
    pub fn new(transport: &Transport, role: Role, endpoint: Option<&String>) -> Self {
        let named = TOKEN_SERVICES.iter().filter_map(|name| SHARED.get(name));
        let allowed: Vec<_> = named.chain(endpoint.cloned()).filter_map(|it| origin(&it)).collect();
        let shared = SHARED.get("AWS_ENDPOINT_URL").and_then(|url| origin(&url));
        let other_store = shared.filter(|shared| !allowed.contains(shared));
        Self { client: TokenClient::new(transport), role, other_store }
    }

    async fn send(self, request: HttpRequest) -> anyhow::Result<HttpResponse> {
        if self.other_store.is_some() && origin(request.uri()) == self.other_store {
            let role = self.role;
            return Err(remember(Failure::NoCredentials(format!(
                "its token was not sent to AWS_ENDPOINT_URL, which may be another store's; put \
                 PRIMARY_ or SECONDARY_ before that name, or name the {role}'s token service in \
                 AWS_ENDPOINT_URL_STS"
            )))
            .into());
        }
        let to_bytes = |body: SdkBody| Bytes::copy_from_slice(body.bytes().unwrap_or_default());
        let reply = self.client.exchange(request.try_into_http1x()?.map(to_bytes)).await?;
        let mut response =
            http::Response::builder().status(reply.status).body(reply.body.into())?;
        *response.headers_mut() = reply.headers;
        Ok(response.try_into()?)
    }
}

fn origin(url: &str) -> Option<Origin> {
    Url::parse(url).ok().map(|url| url.origin())
}

impl HttpConnector for SdkClient {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let sent = self.clone().send(request);
        HttpConnectorFuture::new(async {
            sent.await.map_err(|error| ConnectorError::other(error.into(), None))
        })
    }
}

impl HttpClient for SdkClient {
    fn http_connector(
        &self,
        _: &HttpConnectorSettings,
        _: &RuntimeComponents,
    ) -> SharedHttpConnector {
        SharedHttpConnector::new(self.clone())
    }
}
