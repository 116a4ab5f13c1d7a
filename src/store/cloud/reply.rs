//! A store's reply, and the ways in which a request fails.
//!
//! Only the code and the message of a reply are repeated. The rest can quote the signed request,
//! session token included.

use std::{fmt, time::Duration};

use crate::time::Time;

pub(super) struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: bytes::Bytes,
    /// Why the body ended early, if it did.
    pub truncation: Option<Failure>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn time(&self, name: &str) -> Option<Time> {
        parse_time(self.header(name)?)
    }

    /// How long the sender asks us to wait, in seconds or until a date.
    pub fn retry_after(&self) -> Option<Duration> {
        let seconds = self.header("retry-after")?.trim().parse().ok().map(Duration::from_secs);
        let now = self.time("date").unwrap_or_else(chrono::Utc::now);
        seconds.or_else(|| (self.time("retry-after")? - now).to_std().ok())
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
        parsed.flatten().ok_or_else(|| Failure::unexpected(&format!("is no {root}")))
    }
}

pub(super) fn is_transient_status(status: u16) -> bool {
    matches!(status, 408 | 429 | 500 | 502..=504 | 520..)
}

/// Stores spell times as HTTP does, or as RFC 3339.
pub(super) fn parse_time(text: &str) -> Option<Time> {
    let time = chrono::DateTime::parse_from_rfc2822(text);
    Some(time.or_else(|_| chrono::DateTime::parse_from_rfc3339(text)).ok()?.to_utc())
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Failure {
    #[error("the store answered {0}")]
    Rejected(ErrorReply),
    /// The connection failed before a whole reply came.
    #[error("{cause}")]
    Network { cause: String, timed_out: bool },
    #[error("the reply has {size} bytes, where {limit} were allowed")]
    TooLarge { size: u64, limit: u64 },
    #[error("no credentials: {0}")]
    NoCredentials(String),
    #[error("no credentials: {cause}")]
    TokenServiceDown { cause: String, timed_out: bool, retry_after: Option<Duration> },
    /// The server's certificate was refused. The text has the cause and the remedy.
    #[error("{0}")]
    Certificate(String),
    /// The HTTP client could not be built.
    #[error("{0}")]
    Setup(String),
    /// Trying again will not help.
    #[error("{0}")]
    Other(String),
}

/// A reply that reports an error.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct ErrorReply {
    #[serde(skip)]
    pub status: u16,
    /// Empty for most replies to a HEAD.
    pub code: String,
    message: String,
    pub region: Option<String>,
    #[serde(skip)]
    pub retry_after: Option<Duration>,
}

impl ErrorReply {
    pub fn new(reply: &Reply, secrets: &[String]) -> Self {
        let body: Self = reply.xml("Error").unwrap_or_default();
        let redact = |text: &str| match text.lines().next() {
            Some(line) if !secrets.iter().any(|it| line.contains(it)) => format!("{line:.300}"),
            _ => String::new(),
        };
        Self {
            status: if reply.is_success() { 500 } else { reply.status },
            code: redact(reply.header("x-ms-error-code").unwrap_or(&body.code)),
            message: redact(body.message.trim_end_matches('.')),
            region: reply.header("x-amz-bucket-region").or(body.region.as_deref()).map(redact),
            retry_after: reply.retry_after(),
        }
    }
}

impl fmt::Display for ErrorReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", format!("{} {}", self.status, self.code).trim_end())?;
        if self.message.is_empty() || self.message == self.code {
            return Ok(());
        }
        write!(f, ": {}", self.message)
    }
}

impl Failure {
    /// The reply was a success, and `defect` says why it is of no use.
    pub fn unexpected(defect: &str) -> Self {
        Self::Other(format!("the reply {defect}; check the endpoint"))
    }

    /// The reply was a success that does not say that the write took place.
    pub fn unconfirmed() -> Self {
        Self::Network { cause: "the store did not confirm the write".into(), timed_out: false }
    }

    pub fn is_timeout(&self) -> bool {
        matches!(
            self,
            Self::Network { timed_out: true, .. } | Self::TokenServiceDown { timed_out: true, .. }
        )
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Rejected(ErrorReply { retry_after, .. })
            | Self::TokenServiceDown { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    pub fn status(&self) -> Option<u16> {
        if let Self::Rejected(reply) = self { Some(reply.status) } else { None }
    }

    pub fn code(&self) -> &str {
        if let Self::Rejected(reply) = self { &reply.code } else { "" }
    }

    /// The store said that the bucket is there and the object is not.
    pub fn is_no_such_object(&self) -> bool {
        matches!(self.code(), "NoSuchKey" | "BlobNotFound")
    }

    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Network { .. } | Self::TokenServiceDown { .. })
            || self.status().is_some_and(is_transient_status)
            || matches!(
                self.code(),
                "ConditionalRequestConflict"
                    | "OperationAborted"
                    | "RequestTimeout"
                    | "IncompleteBody"
                    | "BadDigest"
                    | "Md5Mismatch"
                    | "XAmzContentSHA256Mismatch"
            )
    }

    pub fn rejects_credentials(&self) -> bool {
        self.status() == Some(401)
            || matches!(
                self.code(),
                "ExpiredToken"
                    | "InvalidToken"
                    | "TokenRefreshRequired"
                    | "InvalidAccessKeyId"
                    | "SignatureDoesNotMatch"
                    | "AuthenticationFailed"
            )
    }

    pub fn may_need_new_credentials(&self) -> bool {
        self.rejects_credentials()
            || matches!(self.status(), Some(400 | 403)) && self.code().is_empty()
    }
}
