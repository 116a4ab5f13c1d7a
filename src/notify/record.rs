//! What a command has announced, kept in a file for its next run.

use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

use super::Problem;

pub(crate) struct Record(PathBuf);

impl Record {
    /// `identity` tells this job from all others that use `dir`. Only its hash is stored.
    pub fn new(dir: &Path, identity: &[String]) -> Self {
        let hash = hex::encode(Sha256::digest(identity.join("\0")));
        Self(dir.join(format!("notified-{}.json", &hash[..32])))
    }

    /// A file that cannot be read costs a repeated message at worst.
    pub(super) fn read(&self) -> BTreeSet<Problem> {
        let stored = fs::read(&self.0).ok();
        stored.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
    }

    pub(super) fn write(&self, announced: &BTreeSet<Problem>) {
        if let Err(error) = self.try_write(announced) {
            tracing::warn!(
                "the next run will not know of this notification, since {} cannot be written: \
                 {error}; see --notify-state-dir",
                self.0.display()
            );
        }
    }

    fn try_write(&self, announced: &BTreeSet<Problem>) -> io::Result<()> {
        if announced.is_empty() {
            return fs::remove_file(&self.0);
        }
        fs::create_dir_all(crate::files::parent(&self.0))?;
        fs::write(&self.0, serde_json::to_vec(announced)?)
    }
}
