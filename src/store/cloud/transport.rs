//! One HTTP exchange. It has no deadline, only a limit on the time in which no bytes move.

use std::{convert::Infallible, error::Error, sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use object_store::PutPayload;
use tokio::{
    sync::{OnceCell, watch},
    time::timeout,
};

use super::errors::Failure;
use crate::time::Time;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const FRAME_BYTES: usize = 256 << 10;
/// What the kernel may have taken from us and not yet sent.
const SOCKET_BYTES: u32 = 4 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone)]
pub(super) struct Transport {
    pub stall: Duration,
    uses_proxy: bool,
    /// Without and with root certificates, which take long to load.
    clients: Arc<[OnceCell<reqwest::Client>; 2]>,
}

pub(super) struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Why the body ended early, if it did.
    pub cut: Option<Failure>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn time(&self, name: &str) -> Option<Time> {
        parse_time(self.header(name)?)
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The body as an XML document whose root is `root`. Any web server's page would otherwise
    /// read as an empty list.
    pub fn xml<T: serde::de::DeserializeOwned>(&self, root: &str) -> Result<T, Failure> {
        let text = String::from_utf8_lossy(&self.body);
        let text = text.trim_start_matches('\u{FEFF}').trim_start();
        let parsed = text.contains(&format!("<{root}")).then(|| quick_xml::de::from_str(text).ok());
        parsed.flatten().ok_or_else(|| Failure::odd(&format!("is no {root}")))
    }
}

/// Stores spell times as HTTP does, or as RFC 3339.
pub(super) fn parse_time(text: &str) -> Option<Time> {
    let time = chrono::DateTime::parse_from_rfc2822(text);
    Some(time.or_else(|_| chrono::DateTime::parse_from_rfc3339(text)).ok()?.to_utc())
}

impl Transport {
    pub fn new(stall: Duration) -> Self {
        Self { stall, uses_proxy: true, clients: Arc::default() }
    }

    /// For a metadata service, which only this machine can reach.
    pub fn without_proxy(&self) -> Self {
        Self { uses_proxy: false, ..Self::new(self.stall) }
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
        let promised = response.content_length().filter(|_| is_success && !is_head).unwrap_or(0);
        if promised > limit {
            return Err(Failure::TooLarge { size: promised, limit });
        }
        let mut body = Vec::with_capacity(promised as usize);
        let cut = loop {
            match timeout(self.stall, response.chunk()).await {
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
                Ok(Ok(None)) => break None,
                Ok(Err(error)) => break Some(broken(error)),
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
        Ok(Reply { status, headers, body: body.into(), cut })
    }

    async fn send(&self, request: http::Request<PutPayload>) -> Result<reqwest::Response, Failure> {
        let client = self.client(request.uri().scheme_str() == Some("https")).await?;
        let (taken, mut progress) = watch::channel(0);
        let request = request.map(|body| counted(body, taken.clone()));
        let mut response = std::pin::pin!(client.execute(request.try_into().map_err(broken)?));
        loop {
            // We cannot see the socket's buffer drain, so a full one gets twice the time on top.
            let buffered = f64::from(*progress.borrow_and_update()) / f64::from(SOCKET_BYTES);
            let allowed = self.stall.mul_f64(1.0 + 2.0 * buffered);
            tokio::select! {
                biased;
                response = &mut response => return response.map_err(broken),
                moved = timeout(allowed, progress.changed()) => if moved.is_err() {
                    return Err(self.stalled());
                },
            }
        }
    }

    async fn client(&self, is_tls: bool) -> Result<&reqwest::Client, Failure> {
        let build = async || {
            // HTTP/2 would put all ranges and parts on one connection.
            let mut builder = reqwest::Client::builder()
                .http1_only()
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIME)
                .user_agent(concat!("cold-archiver/", env!("CARGO_PKG_VERSION")));
            if !is_tls {
                builder = builder.tls_certs_only([]);
            }
            if !self.uses_proxy {
                builder = builder.no_proxy();
            }
            builder.build().map_err(|error| Failure::Other(root_cause(&error)))
        };
        self.clients[usize::from(is_tls)].get_or_try_init(build).await
    }

    fn stalled(&self) -> Failure {
        let stall = humantime::format_duration(self.stall);
        let cause = format!("timed out: nothing moved for {stall} (--stall-timeout)");
        Failure::Broken { cause, was_slow: true }
    }
}

/// A body that tells `taken` of each frame that the connection takes, up to [`SOCKET_BYTES`].
fn counted(body: PutPayload, taken: watch::Sender<u32>) -> reqwest::Body {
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
fn broken(error: reqwest::Error) -> Failure {
    Failure::Broken { was_slow: error.is_timeout(), cause: root_cause(&error.without_url()) }
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.last().unwrap_or(error).to_string()
}
