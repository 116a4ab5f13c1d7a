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
    } else if names_remote(first)
        || STORAGE_DOMAINS.iter().any(|domain| lower.ends_with(domain))
        || matches!(&*lower, "s3" | "gs" | "az") && text[first.len()..].starts_with("//")
    {
        "looks like a remote place, but a bucket is s3://, gs:// or az://BUCKET/PREFIX, with its \
         service's address as the endpoint"
    } else {
        return None;
    })
}

/// Whether it is `remote:`, `user@host:` or `host:port`, and not a name with a time of day in it.
fn names_remote(name: &str) -> bool {
    let Some((before, after)) = name.split_once(':') else { return false };
    let has_hour = matches!(before.as_bytes(), [.., b'0'..=b'9' | b'T', b'0'..=b'9']);
    let is_time = has_hour && after.bytes().take_while(u8::is_ascii_digit).count() == 2;
    !is_time || before.parse::<Ipv4Addr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_names_stay_as_they_are() {
        for text in ["cold", "./b2:cold", "/mnt/$x", "a/~", "s3/cold", "db-2026-06-13T14:32:00Z"] {
            assert_eq!(interpret(text.as_ref()), Ok(text.into()));
        }
    }
}
