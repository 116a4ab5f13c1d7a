//! What a command has announced, kept in a file for its next run.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Event, Problem, Problems};

/// Each problem after the name of the part of the daemon that found it.
pub(crate) type Origins = BTreeSet<(String, Problem)>;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct State {
    pub announced: BTreeSet<Problem>,
    pub origins: Origins,
    /// The problems that are still to be announced, each with the description that is to be sent.
    pub unsent: Vec<(Problem, String)>,
    /// What happened once and is not delivered yet, with its description. No later run finds it again.
    pub pending: Vec<(Event, String)>,
}

impl State {
    pub fn note_unsent(&mut self, problems: &Problems) {
        let new = problems.iter().filter(|(problem, _)| !self.announced.contains(problem));
        self.unsent = new.map(|(problem, text)| (problem.clone(), text.clone())).collect();
    }

    /// Every problem, with its description if that is still to be sent.
    pub fn known(&self) -> impl Iterator<Item = (&Problem, &str)> {
        let unsent = self.unsent.iter().map(|(problem, text)| (problem, text.as_str()));
        self.announced.iter().map(|problem| (problem, "")).chain(unsent)
    }
}

pub(crate) struct Record(PathBuf);

impl Record {
    /// `identity` tells this job from all others that use `dir`. Only its hash is stored.
    pub fn new(dir: &Path, identity: &[String]) -> Self {
        let hash = hex::encode(Sha256::digest(identity.join("\0")));
        Self(dir.join(format!("notified-{}.json", &hash[..32])))
    }

    /// A file that cannot be read costs a repeated message at worst.
    pub(super) fn read(&self) -> State {
        let stored = fs::read(&self.0).ok();
        stored.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
    }

    pub(super) fn write(&self, state: &State) {
        if let Err(error) = self.try_write(state) {
            tracing::warn!(
                "the next run will not know of this notification, since {} cannot be written: \
                 {error}; see --notify-state-dir",
                self.0.display()
            );
        }
    }

    fn try_write(&self, state: &State) -> io::Result<()> {
        if *state == State::default() {
            return if self.0.exists() { fs::remove_file(&self.0) } else { Ok(()) };
        }
        fs::create_dir_all(crate::files::parent(&self.0))?;
        // An error's text has no credentials, but is no more for other users than the log is.
        let mut options = fs::File::options();
        let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&self.0)?;
        file.write_all(&serde_json::to_vec(state)?)
    }
}
