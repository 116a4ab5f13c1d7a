//! The error that says what failed, where, and what to do.

use super::{
    Api, Cloud,
    reply::{ErrorReply, Failure},
    request::{Action, Call},
};
use crate::store::{Store, StoreErrorKind, too_large};

impl Action {
    fn verb(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::List => "list",
            Self::Write => "write",
            Self::Delete => "delete",
            Self::Abort => "abort the upload of",
            Self::Thaw => "thaw",
            Self::Undelete => "undelete",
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
            (Api::S3, Self::Undelete) => {
                "s3:ListBucketVersions, s3:GetObjectVersion, s3:DeleteObjectVersion and s3:PutObject"
            }
            (Api::Gcs, Self::Read | Self::List) => "roles/storage.objectViewer",
            (Api::Gcs, _) => "roles/storage.objectUser",
            (Api::Azure, Self::Read | Self::List) => "the role Storage Blob Data Reader",
            (Api::Azure, _) => "the role Storage Blob Data Contributor",
        }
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
            Failure::Certificate(cause) => format!("the certificate of {endpoint} {cause}"),
            Failure::TokenServiceDown { cause, .. } => {
                format!("the {role} has no credentials ({cause}); try again later")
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
            (_, "SecondLevelDomainForbidden" | "PathStyleDomainForbidden", _) => {
                format!("{failure}; give --{role}-virtual-hosted")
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
