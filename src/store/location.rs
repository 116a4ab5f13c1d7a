//! Store URLs.

use std::path::PathBuf;

use anyhow::Result;

use super::{Role, check_key, cloud::Api};
use crate::{error::usage, paths};

#[derive(Debug, PartialEq)]
pub(crate) enum Location {
    Dir(PathBuf),
    /// `prefix` is empty or ends in `/`.
    Cloud {
        api: Api,
        bucket: String,
        prefix: String,
    },
}

impl Location {
    /// An error does not repeat the URL, which may hold a secret.
    pub fn parse(url: &str, role: Role) -> Result<Self> {
        let location = Self::try_parse(url).map_err(|why| usage!("the {role}'s URL {why}"))?;
        if matches!(location, Self::Dir(_)) && !url.contains("://") && paths::may_be_remote(url) {
            tracing::warn!(
                "the {role} is taken for a directory on this machine; a bucket is s3://, gs:// or \
                 az://BUCKET/PREFIX"
            );
        }
        Ok(location)
    }

    fn try_parse(url: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = url.split_once("://") else {
            if url.is_empty() {
                return Err("is empty".into());
            }
            return match url.split_once(':') {
                Some((scheme @ ("s3" | "gs" | "az" | "file"), _)) => {
                    Err(format!("must start with {scheme}://"))
                }
                _ => paths::interpret(url.as_ref()).map(Self::Dir),
            };
        };
        let cloud = |api| {
            bucket_and_prefix(rest).map(|(bucket, prefix)| Self::Cloud { api, bucket, prefix })
        };
        match scheme.to_lowercase().as_str() {
            "file" => url::Url::parse(url)
                .ok()
                .filter(|url| url.query().is_none() && url.fragment().is_none())
                .and_then(|url| url.to_file_path().ok())
                .map(Self::Dir)
                .ok_or_else(|| "must look like file:///absolute/path".into()),
            "s3" => cloud(Api::S3),
            "gs" => cloud(Api::Gcs),
            "az" => cloud(Api::Azure),
            "http" | "https" => Err("has the scheme of a service's address, which goes in the \
                 endpoint; name the bucket as s3://, gs:// or az://BUCKET/PREFIX"
                .into()),
            "gcs" => Err("has an unknown scheme; Google Cloud Storage is gs://".into()),
            "azure" | "abs" | "azblob" => Err("has an unknown scheme; Azure is az://".into()),
            "r2" | "b2" | "minio" | "s3a" => Err("has an unknown scheme; a service that speaks \
                 S3 is s3://, with its address as the endpoint"
                .into()),
            quoted if quoted.starts_with(['"', '\'', ' ']) => {
                Err("has a quote or a blank before its scheme; remove that".into())
            }
            _ => Err("has an unknown scheme; use a path, file://, s3://, gs:// or az://".into()),
        }
    }
}

/// The prefix is taken as typed, with no percent-decoding, as the providers' own tools take it.
fn bucket_and_prefix(rest: &str) -> Result<(String, String), String> {
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if bucket.contains(['@', ':']) || rest.contains('?') {
        return Err("may hold no credentials, port or query: those are separate settings".into());
    }
    let is_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '_');
    if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(is_name) {
        return Err("needs a bucket name of letters, digits, dots and dashes".into());
    }
    match prefix.trim_end_matches('/') {
        "" => Ok((bucket.into(), String::new())),
        prefix if check_key(prefix).is_ok() => Ok((bucket.into(), format!("{prefix}/"))),
        _ => Err("has a prefix with an empty, `.` or `..` part, or a control character".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_typed_and_secrets_are_not_repeated() {
        let parse = |url| Location::parse(url, Role::Primary);
        assert_eq!(parse("file:///a%20b").unwrap(), Location::Dir("/a b".into()));
        let s3 = Location::Cloud { api: Api::S3, bucket: "cold".into(), prefix: "a b/%41/".into() };
        assert_eq!(parse("s3://cold/a b/%41/").unwrap(), s3);
        for bad in ["", "s3:/b", "s3://", "s3://b/../c", "s3://key:hunter2@b", "ftp://hunter2@h"] {
            assert!(!parse(bad).unwrap_err().to_string().contains("hunter2"), "{bad}");
        }
    }
}
