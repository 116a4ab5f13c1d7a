//! Local paths, as people type them.
//!
//! Almost any text is a valid relative path, so a slip would make a directory with an odd name on
//! the local disk, and the run would succeed.

use std::{
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

const STORAGE_DOMAINS: [&str; 9] = [
    ".amazonaws.com",
    ".googleapis.com",
    ".core.windows.net",
    ".r2.cloudflarestorage.com",
    ".backblazeb2.com",
    ".digitaloceanspaces.com",
    ".wasabisys.com",
    ".tigris.dev",
    ".storage.dev",
];

/// What object stores, and the remotes of other tools, are called.
const SERVICE_WORDS: [&str; 22] = [
    "arn",
    "aws",
    "az",
    "azure",
    "b2",
    "backblaze",
    "blob",
    "ftp",
    "gcs",
    "gs",
    "http",
    "https",
    "minio",
    "r2",
    "rclone",
    "remote",
    "s3",
    "sftp",
    "ssh",
    "storage",
    "tigris",
    "wasabi",
];
/// The ends of host names that are no common ends of file names.
const TOP_DOMAINS: [&str; 12] =
    ["cloud", "cn", "com", "de", "dev", "eu", "internal", "io", "lan", "local", "net", "org"];

/// The path that `typed` means. One whose first part exists always means itself.
///
/// The error completes a sentence about the path. It does not repeat it, as it may be a secret.
pub(crate) fn interpret(typed: &Path) -> Result<PathBuf, String> {
    let Some(text) = typed.to_str().filter(|_| typed.is_relative() && !typed.exists()) else {
        return Ok(typed.into());
    };
    let (first, rest) = text.split_once('/').unwrap_or((text, ""));
    if Path::new(first).exists() {
        return Ok(typed.into());
    }
    // No shell expands `~` after `--flag=`, in a config file or in a container's variables.
    if first == "~" {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home = home.ok_or("starts with ~, and there is no home directory; give a full path")?;
        return Ok(home.join(rest.trim_start_matches('/')));
    }
    match mistake(first, text) {
        Some(mistake) => Err(format!("{mistake}; if it is a local path, put ./ before it")),
        None => Ok(typed.into()),
    }
}

/// What `text`, whose first part is `first`, looks like if not a relative path.
fn mistake(first: &str, text: &str) -> Option<&'static str> {
    let lower = first.to_lowercase();
    Some(if first.starts_with(['"', '\'', '“', '‘']) {
        "starts with a quote, as when a file of variables keeps its quotes"
    } else if first.starts_with(char::is_whitespace) {
        "starts with a blank"
    } else if first.starts_with('~') {
        "starts with ~NAME, which only a shell expands"
    } else if first.starts_with(['$', '%', '<']) || first.starts_with("{{") {
        "starts with a variable or placeholder that was not filled in"
    } else if matches!(first, "undefined" | "null" | "[object Object]") {
        "starts with what JavaScript prints for a missing value"
    } else if first.starts_with("\\\\") || first.get(1..3) == Some(":\\") {
        "is a Windows path"
    } else if names_remote(&text.to_lowercase())
        || names_service(&lower)
        || STORAGE_DOMAINS.iter().any(|domain| lower.ends_with(domain))
        || matches!(&*lower, "s3" | "gs" | "az") && text[first.len()..].starts_with("//")
    {
        "looks like a remote place, but a bucket is s3://, gs:// or az://BUCKET/PREFIX, with its \
         service's address as the endpoint"
    } else {
        return None;
    })
}

/// Whether it starts with `b2:`, `user@host:`, `host:/` or `host:port`.
fn names_remote(text: &str) -> bool {
    let Some((before, after)) = text.split_once(':').filter(|it| !it.0.contains('/')) else {
        return false;
    };
    let port = after.split('/').next().unwrap_or_default();
    let is_host = before == "localhost" || is_host_name(before);
    SERVICE_WORDS.contains(&before)
        || names_service(before)
        || before.contains('@') && !has_time_of_day(text)
        || after.starts_with('/')
        || is_host && port.parse::<u16>().is_ok()
}

/// A directory may well be named after a site, so a host name alone is not enough.
fn names_service(name: &str) -> bool {
    name.parse::<Ipv4Addr>().is_ok()
        || is_host_name(name) && name.split(['.', '-']).any(|word| SERVICE_WORDS.contains(&word))
}

fn is_host_name(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, top)| TOP_DOMAINS.contains(&top))
}

/// Whether the first colon is that of a time such as `14:32`.
fn has_time_of_day(name: &str) -> bool {
    let Some((before, after)) = name.split_once(':') else { return false };
    matches!(before.as_bytes(), [.., b'0'..=b'9' | b'T' | b't', b'0'..=b'9'])
        && after.bytes().take_while(u8::is_ascii_digit).count() == 2
}

/// Whether a path that does not exist yet could also be the name of a remote or of a host.
pub(crate) fn may_be_remote(text: &str) -> bool {
    let first = text.split('/').next().unwrap_or_default();
    let is_odd = first.contains(':') && !has_time_of_day(first) || is_host_name(first);
    is_odd && !Path::new(first).exists()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_names_stay_as_they_are() {
        for text in [
            "cold",
            "./b2:cold",
            "/mnt/$x",
            "a/~",
            "s3/cold",
            "db-2026-06-13T14:32:00Z",
            "db:restored",
            "db:2026",
            "db@14:32",
            "shop.example.com",
            "s3.tar.gz",
        ] {
            assert_eq!(interpret(text.as_ref()), Ok(text.into()));
        }
    }
}
