//! Credentials that expire, and the requests to the services that issue them.
//!
//! Three libraries speak the providers' token protocols, and all send through [`TokenClient`]. It
//! makes one attempt: the request that needed the token is tried again, by the one retry policy.

use std::{
    cell::Cell,
    time::{Duration, SystemTime},
};

use anyhow::Result;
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

use crate::store::cloud::{
    reply::{Failure, Reply, is_transient_status},
    transport::Transport,
};

const REFRESH_MARGIN: Duration = Duration::from_secs(180);
const MAX_TOKEN_BYTES: u64 = 1 << 20;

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
        match with_own_failure(fetch()).await {
            Ok(fetched) => Ok(cached.insert(fetched).0.clone()),
            Err(failure) => valid_for(Duration::ZERO).ok_or(failure),
        }
    }

    pub(super) async fn invalidate(&self) -> bool {
        let Self::Renewed(_, cached) = self else { return false };
        cached.lock().await.take();
        true
    }
}

tokio::task_local! {
    static LAST_FAILURE: Cell<Option<Failure>>;
}

/// Runs a library's `fetch`. The libraries reword or drop the error of a request, and with it
/// whether to try again, so a failure that was given to [`remember`] takes the place of theirs.
pub(super) async fn with_own_failure<T>(
    fetch: impl Future<Output = Result<T>>,
) -> Result<T, Failure> {
    let explain = |error: anyhow::Error| {
        LAST_FAILURE.with(Cell::take).unwrap_or(Failure::NoCredentials(format!("{error:#}")))
    };
    LAST_FAILURE.scope(Cell::new(None), async { fetch.await.map_err(explain) }).await
}

pub(super) fn remember(failure: Failure) -> Failure {
    let _ = LAST_FAILURE.try_with(|last| last.set(Some(failure.clone())));
    failure
}

#[derive(Debug, Clone)]
pub(super) struct TokenClient {
    secure: Transport,
    /// Plain HTTP means a metadata service or an agent on this machine, which no proxy can reach.
    plain: Transport,
}

impl TokenClient {
    pub fn new(transport: &Transport) -> Self {
        Self { secure: transport.clone(), plain: transport.without_proxy() }
    }

    /// Any reply but one that says to try later.
    pub async fn exchange(&self, request: http::Request<Bytes>) -> Result<Reply, Failure> {
        let host = request.uri().host().unwrap_or_default().to_owned();
        let is_tls = request.uri().scheme_str() == Some("https");
        let mut request = request.map(PutPayload::from);
        if request.method() != http::Method::GET {
            let length = request.body().content_length();
            request.headers_mut().insert("content-length", length.into());
        }
        let transport = if is_tls { &self.secure } else { &self.plain };
        let reply = transport.exchange(request, MAX_TOKEN_BYTES).await;
        let reply = reply.and_then(|mut reply| reply.truncation.take().map_or(Ok(reply), Err));
        Err(remember(match reply {
            Ok(reply) if !is_transient_status(reply.status) => return Ok(reply),
            Ok(reply) => Failure::TokenServiceDown {
                cause: format!("{host} answered {}", reply.status),
                timed_out: false,
                retry_after: reply.retry_after(),
            },
            Err(Failure::Network { cause, timed_out }) => Failure::TokenServiceDown {
                cause: format!("cannot reach {host}: {cause}"),
                timed_out,
                retry_after: None,
            },
            Err(Failure::Certificate(defect)) => {
                Failure::NoCredentials(format!("the certificate of {host} {defect}"))
            }
            Err(failure) => Failure::NoCredentials(format!("cannot ask {host}: {failure}")),
        }))
    }

    /// The body of a success. An error repeats only the OAuth error's name.
    pub async fn oauth(&self, request: http::Request<Bytes>) -> Result<Bytes, Failure> {
        let host = request.uri().host().unwrap_or_default().to_owned();
        let reply = self.exchange(request).await?;
        if reply.is_success() {
            return Ok(reply.body);
        }
        let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let name = body["error"].as_str().or(body["error"]["status"].as_str());
        let cause = format!("{host} answered {} {:.60}", reply.status, name.unwrap_or(""));
        Err(remember(Failure::NoCredentials(cause.trim().into())))
    }
}

impl HttpConnector for TokenClient {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for TokenClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let request = http::Request::from_parts(head, body.collect().await?.to_bytes());
        match self.oauth(request).await {
            Ok(body) => Ok(HttpResponse::new(body.into())),
            Err(failure) => Err(HttpError::new(HttpErrorKind::Unknown, failure)),
        }
    }
}
