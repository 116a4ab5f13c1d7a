//! How a request fails, and the error that says what failed, where, and what to do.
//!
//! Only the code and the message of a reply are repeated. The rest can quote the signed request,
//! session token included.

use std::fmt;

use serde::Deserialize;

use super::{Api, Cloud, request::Call, transport::Reply};
use crate::store::{Store, StoreErrorKind, too_large};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Action {
    Read,
    List,
    Write,
    Delete,
    Abort,
    Thaw,
}

impl Action {
    fn verb(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::List => "list",
            Self::Write => "write",
            Self::Delete => "delete",
            Self::Abort => "abort the upload of",
            Self::Thaw => "thaw",
        }
    }

    fn permission(self, api: Api) -> &'static str {
        match (api, self) {
            (Api::S3, Self::Read) => "s3:GetObject and s3:ListBucket",
            (Api::S3, Self::List) => "s3:ListBucket",
            (Api::S3, Self::Write) => "s3:PutObject",
            (Api::S3, Self::Delete) => "s3:DeleteObject",
            (Api::S3, Self::Abort) => "s3:AbortMultipartUpload",
            (Api::S3, Self::Thaw) => "s3:RestoreObject",
            (Api::Gcs, Self::Read | Self::List) => "roles/storage.objectViewer",
            (Api::Gcs, _) => "roles/storage.objectUser",
            (Api::Azure, Self::Read | Self::List) => "the role Storage Blob Data Reader",
            (Api::Azure, _) => "the role Storage Blob Data Contributor",
        }
    }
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
    /// The HTTP client could not be built.
    #[error("{0}")]
    Setup(String),
    /// Trying again will not help.
    #[error("{0}")]
    Other(String),
}

/// A reply that reports an error.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct ErrorReply {
    #[serde(skip)]
    status: u16,
    /// Empty for most replies to a HEAD.
    code: String,
    message: String,
    region: Option<String>,
}

impl ErrorReply {
    pub fn is_error_document(reply: &Reply) -> bool {
        reply.xml::<Self>("Error").is_ok()
    }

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
        matches!(self, Self::Network { .. })
            || matches!(self.status(), Some(408 | 429 | 500 | 502..=504 | 520..))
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

    fn rejects_credentials(&self) -> bool {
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

impl Cloud {
    pub(super) fn explain(&self, call: &Call, failure: Failure) -> anyhow::Error {
        let (bucket, url) = (&self.bucket, self.url(&call.key));
        let (role, endpoint) = (bucket.role, &bucket.endpoint);
        let cause = match &failure {
            Failure::TooLarge { size, limit } => return too_large(&url, *size, *limit),
            _ if failure.is_no_such_object() => return self.missing(&call.key),
            _ if matches!(failure.code(), "InvalidObjectState" | "BlobArchived") => {
                return StoreErrorKind::Frozen.error(format!(
                    "{url} is frozen in an archive class, and must be thawed before it is read"
                ));
            }
            Failure::Rejected(reply) => self.advise(call.action, reply, &failure),
            // The TLS library tells of a bad certificate only in its text.
            Failure::Network { cause, .. } | Failure::Setup(cause)
                if cause.contains("certificate") =>
            {
                format!("{cause}; install the authority of {endpoint}, or name it in SSL_CERT_FILE")
            }
            Failure::Network { cause, .. } => {
                format!("{cause}; check that {endpoint} is up and reachable")
            }
            Failure::NoCredentials(cause) => {
                format!("the {role} has no credentials ({cause}); {}", bucket.signer.advice())
            }
            Failure::Setup(cause) | Failure::Other(cause) => cause.clone(),
        };
        let kind = match failure.status() {
            Some(501) => StoreErrorKind::Unsupported,
            _ if failure.is_transient() => StoreErrorKind::Unavailable,
            _ => StoreErrorKind::Refused,
        };
        kind.error(format!("cannot {} {url}: {cause}", call.action.verb()))
    }

    fn advise(&self, action: Action, reply: &ErrorReply, failure: &Failure) -> String {
        let (role, api) = (self.bucket.role, self.bucket.api);
        match (reply.status, reply.code.as_str(), &reply.region) {
            (_, code @ ("NoSuchBucket" | "ContainerNotFound"), _) => {
                let kind = if code == "NoSuchBucket" { "bucket" } else { "container" };
                format!("the {kind} does not exist; create it, or check its name")
            }
            (_, "RequestTimeTooSkewed", _) => {
                "this machine's clock is too far from the store's; set it by NTP".into()
            }
            (301 | 307, _, Some(region))
            | (400, "AuthorizationHeaderMalformed" | "", Some(region)) => {
                format!("the bucket is in the region {region}; give that as --{role}-region")
            }
            (300..400, ..) => {
                format!("the store redirects ({reply}); check --{role}-region and the endpoint")
            }
            _ if failure.rejects_credentials() => {
                format!("{}; check the {role}'s credentials", failure)
            }
            (403, ..) => {
                let locks = action == Action::Write && self.bucket.tiering.lock_days.is_some();
                let for_locks =
                    if locks { ", and s3:PutObjectRetention for --lock-days" } else { "" };
                let permission = action.permission(api);
                format!("access denied ({reply}); the {role} needs {permission}{for_locks}")
            }
            (404, ..) => format!("{failure}; check the bucket's name and the endpoint"),
            (_, "InvalidStorageClass", _) => format!("{failure}; choose another --storage-class"),
            _ if failure.is_transient() => format!("{failure}; try again later"),
            _ => failure.to_string(),
        }
    }
}
