//! One HTTP exchange. It has no deadline, only a limit on the time in which no bytes move.

use std::{convert::Infallible, error::Error, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body::Frame;
use object_store::PutPayload;
use tokio::{
    sync::{OnceCell, watch},
    time::timeout,
};

use super::{
    reply::{Failure, Reply},
    tls,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FRAME_BYTES: usize = 256 << 10;
/// How much the socket's buffer may hold that has not yet been sent.
const SOCKET_BYTES: u32 = 4 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone)]
pub(super) struct Transport {
    pub stall_timeout: Duration,
    uses_proxy: bool,
    /// Certificate authorities to trust besides the system's.
    ca_bundle: Option<PathBuf>,
    /// Without and with root certificates, which take long to load.
    clients: Arc<[OnceCell<reqwest::Client>; 2]>,
}

impl Transport {
    pub fn new(stall_timeout: Duration) -> Self {
        Self { stall_timeout, uses_proxy: true, ca_bundle: None, clients: Arc::default() }
    }

    pub fn with_ca_bundle(&self, ca_bundle: Option<PathBuf>) -> Self {
        Self { ca_bundle, clients: Arc::default(), ..self.clone() }
    }

    /// For a metadata service, which only this machine can reach.
    pub fn without_proxy(&self) -> Self {
        Self { uses_proxy: false, clients: Arc::default(), ..self.clone() }
    }

    /// Sends `request`, and reads a reply of up to `limit` bytes, whatever its status.
    pub async fn exchange(
        &self,
        request: http::Request<PutPayload>,
        limit: u64,
    ) -> Result<Reply, Failure> {
        let is_head = request.method() == http::Method::HEAD;
        let mut response = self.send(request).await?;
        let is_success = response.status().is_success();
        let expected = response.content_length().filter(|_| is_success && !is_head).unwrap_or(0);
        if expected > limit {
            return Err(Failure::TooLarge { size: expected, limit });
        }
        let mut body = Vec::with_capacity(expected as usize);
        let truncation = loop {
            match timeout(self.stall_timeout, response.chunk()).await {
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
                Ok(Ok(None)) => break None,
                Ok(Err(error)) => break Some(to_failure(error)),
                Err(_) => break Some(self.stalled()),
            }
            match body.len() as u64 {
                size if is_success && size > limit => {
                    return Err(Failure::TooLarge { size, limit });
                }
                size if !is_success && size > MAX_ERROR_BYTES => break None,
                _ => {}
            }
        };
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: body.into(), truncation })
    }

    async fn send(&self, request: http::Request<PutPayload>) -> Result<reqwest::Response, Failure> {
        let client = self.client(request.uri().scheme_str() == Some("https")).await?;
        let (taken, mut progress) = watch::channel(0);
        let request = request.map(|body| with_progress(body, taken.clone()));
        let mut response = std::pin::pin!(client.execute(request.try_into().map_err(to_failure)?));
        loop {
            // We cannot see the socket's buffer drain, so a full one triples the time allowed.
            let buffered = f64::from(*progress.borrow_and_update()) / f64::from(SOCKET_BYTES);
            let allowed = self.stall_timeout.mul_f64(1.0 + 2.0 * buffered);
            tokio::select! {
                biased;
                response = &mut response => return response.map_err(to_failure),
                moved = timeout(allowed, progress.changed()) => if moved.is_err() {
                    return Err(self.stalled());
                },
            }
        }
    }

    async fn client(&self, is_tls: bool) -> Result<&reqwest::Client, Failure> {
        let build = async || {
            if let Some(path) = self.ca_bundle.as_ref().filter(|_| is_tls) {
                let client = tls::read_bundle(path).and_then(|bundle| {
                    self.builder().tls_certs_merge(bundle).build().map_err(|it| root_cause(&it))
                });
                // The bundle only adds authorities, so nothing more is trusted without it.
                match client {
                    Ok(client) => return Ok(client),
                    Err(why) => tracing::warn!("ignoring AWS_CA_BUNDLE, {}: {why}", path.display()),
                }
            }
            let (builder, remedy) = match is_tls {
                true => (self.builder(), tls::NO_AUTHORITIES_REMEDY),
                false => (self.builder().tls_certs_only([]), ""),
            };
            builder.build().map_err(|error| Failure::Setup(root_cause(&error) + remedy))
        };
        self.clients[usize::from(is_tls)].get_or_try_init(build).await
    }

    fn builder(&self) -> reqwest::ClientBuilder {
        // HTTP/2 would put all ranges and parts on one connection.
        let builder = reqwest::Client::builder()
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .user_agent(concat!("cold-archiver/", env!("CARGO_PKG_VERSION")));
        if self.uses_proxy { builder } else { builder.no_proxy() }
    }

    fn stalled(&self) -> Failure {
        let stall_timeout = humantime::format_duration(self.stall_timeout);
        let cause = format!("timed out: nothing moved for {stall_timeout} (--stall-timeout)");
        Failure::Network { cause, timed_out: true }
    }
}

/// A body that counts in `taken` the bytes that the connection has taken, up to [`SOCKET_BYTES`].
fn with_progress(body: PutPayload, taken: watch::Sender<u32>) -> reqwest::Body {
    if body.content_length() == 0 {
        return Bytes::new().into();
    }
    let split = |bytes: &Bytes| -> Vec<Bytes> {
        bytes.chunks(FRAME_BYTES).map(|frame| bytes.slice_ref(frame)).collect()
    };
    let frames: Vec<_> = body.iter().flat_map(split).collect();
    let frames = frames.into_iter().map(move |frame| {
        taken.send_modify(|taken| *taken = SOCKET_BYTES.min(*taken + frame.len() as u32));
        Ok::<_, Infallible>(Frame::data(frame))
    });
    reqwest::Body::wrap(http_body_util::StreamBody::new(futures::stream::iter(frames)))
}

/// The URL is left out: its query can hold a signature.
fn to_failure(error: reqwest::Error) -> Failure {
    if let Some(defect) = tls::certificate_defect(&error) {
        return Failure::Certificate(defect);
    }
    Failure::Network { timed_out: error.is_timeout(), cause: root_cause(&error.without_url()) }
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.last().unwrap_or(error).to_string()
}
