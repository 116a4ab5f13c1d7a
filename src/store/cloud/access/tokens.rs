//! Credentials that expire, and the services that issue them.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http_body_util::BodyExt;
use object_store::{
    ClientOptions, PutPayload,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    },
};
use tokio::sync::Mutex;

use crate::store::cloud::{reply::Failure, transport::Transport};

const REFRESH_MARGIN: Duration = Duration::from_secs(180);
const MAX_TOKEN_BYTES: u64 = 1 << 20;
const MAX_ATTEMPTS: u32 = 2;

/// A value, and when it expires.
pub(super) type Expiring<T> = (T, Option<SystemTime>);

type Fetch<T> = Box<dyn Fn() -> BoxFuture<'static, Result<Expiring<T>>> + Send + Sync>;

/// Fetched when first needed, shortly before it expires, and after the store has rejected it.
pub(in crate::store::cloud) enum Cached<T> {
    Fixed(T),
    Renewed(Fetch<T>, Mutex<Option<Expiring<T>>>),
}

impl<T: Clone> Cached<T> {
    pub(super) fn renewed<F: Future<Output = Result<Expiring<T>>> + Send + 'static>(
        fetch: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self {
        Self::Renewed(Box::new(move || fetch().boxed()), Mutex::new(None))
    }

    pub(super) async fn get(&self) -> Result<T, Failure> {
        let (fetch, mut cached) = match self {
            Self::Fixed(value) => return Ok(value.clone()),
            Self::Renewed(fetch, cached) => (fetch, cached.lock().await),
        };
        let valid_for = |margin| {
            let then = SystemTime::now() + margin;
            cached.clone().filter(|(_, expiry)| expiry.is_none_or(|at| at > then)).map(|it| it.0)
        };
        if let Some(value) = valid_for(REFRESH_MARGIN) {
            return Ok(value);
        }
        match fetch().await {
            Ok(fetched) => Ok(cached.insert(fetched).0.clone()),
            Err(error) => valid_for(Duration::ZERO)
                .ok_or_else(|| Failure::NoCredentials(format!("{error:#}"))),
        }
    }

    pub(super) async fn invalidate(&self) -> bool {
        let Self::Renewed(_, cached) = self else { return false };
        cached.lock().await.take();
        true
    }
}

/// Sends a request to a token service. An error repeats only the OAuth error's name.
pub(super) async fn send(transport: &Transport, request: http::Request<Bytes>) -> Result<Bytes> {
    let host = request.uri().host().unwrap_or_default().to_owned();
    let mut request = request.map(PutPayload::from);
    if request.method() == http::Method::POST {
        let length = request.body().content_length();
        request.headers_mut().insert("content-length", length.into());
    }
    let mut attempts = 1..MAX_ATTEMPTS;
    let reply = loop {
        let reply = transport.exchange(request.clone(), MAX_TOKEN_BYTES).await;
        let reply = reply.and_then(|mut reply| reply.truncation.take().map_or(Ok(reply), Err));
        if reply.as_ref().is_ok_and(|it| it.status < 500) || attempts.next().is_none() {
            break reply.map_err(|failure| anyhow!("cannot reach {host}: {failure}"))?;
        }
    };
    if !reply.is_success() {
        let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let name = body["error"].as_str().or(body["error"]["status"].as_str());
        bail!("{}", format!("{host} answered {} {:.60}", reply.status, name.unwrap_or("")).trim());
    }
    Ok(reply.body)
}

/// Lets `object_store`'s token providers use [`send`].
#[derive(Debug, Clone)]
pub(super) struct Connector(pub Transport);

impl HttpConnector for Connector {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let request = http::Request::from_parts(head, body.collect().await?.to_bytes());
        match send(&self.0, request).await {
            Ok(body) => Ok(HttpResponse::new(body.into())),
            Err(error) => Err(HttpError::new_boxed(HttpErrorKind::Unknown, error.into())),
        }
    }
}
