//! The names of things in the secondary.

use crate::{archive::format::Format, clock::Clock, commit::Commit, store};

pub(crate) const DIR: &str = "backups/";
pub(crate) const INDEX: &str = "backups/index.json";
const SIDECAR: &str = ".json";
const TIME: &str = "%Y-%m-%dT%H-%M-%SZ";

/// What every key of a commit starts with. With a format's suffix it is zeropg's key.
pub(crate) fn stem(commit: &Commit) -> String {
    format!("{DIR}{:020}-{}", commit.commit_seq, commit.committed_at.time().format(TIME))
}

/// A key that no other run chooses.
pub(crate) fn unique(stem: &str, suffix: &str, clock: &Clock) -> String {
    format!("{stem}-{:012x}{suffix}", clock.random() >> 16)
}

/// Where an archive's entry is kept beside it.
pub(crate) fn sidecar(key: &str) -> String {
    format!("{key}{SIDECAR}")
}

pub(crate) fn is_archive(key: &str) -> bool {
    Format::split(key).is_some() && !is_litter(key)
}

/// Whether another program left this: macOS's `._` files, a file server's snapshots, thumbnails and
/// recycle bin, or the temporary file of a sync tool.
pub(crate) fn is_litter(key: &str) -> bool {
    const FOLDERS: [&str; 3] = ["lost+found", "__MACOSX", "System Volume Information"];
    key.split('/')
        .any(|name| name.starts_with(['.', '@', '#', '$', '~']) || FOLDERS.contains(&name))
}

/// Refuses a key that an index may not name: a prune would delete it.
pub(super) fn check(key: &str) -> Result<(), String> {
    store::check_key(key)?;
    if !key.starts_with(DIR) || key.ends_with(SIDECAR) {
        return Err(format!("the key {key:?} is unsafe: it is not an archive under {DIR}"));
    }
    Ok(())
}
