//! Restores from an archive on disk, with no store and no index.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::{Destination, RestoreOptions, Written, reading::Reading};
use crate::{
    archive::format::Format,
    clock::Clock,
    commit::RestoredFrom,
    entry::Entry,
    secondary::{keys, read::Stored},
    store::download_file,
    text,
};

#[derive(Serialize)]
pub(crate) struct FileReport {
    /// `None` for an archive that does not describe itself, such as zeropg's.
    pub backup: Option<Entry>,
    #[serde(flatten)]
    pub written: Written,
}

/// An entry beside the file is used to check it, and is not needed.
pub(crate) async fn from_file(
    file: &Path,
    destination: &Destination,
    options: &RestoreOptions,
) -> Result<FileReport> {
    destination.check(options).await?;
    let name = file.display().to_string();
    let sidecar = text::read_small_file(keys::sidecar(&name).as_ref()).ok();
    let entry: Option<Entry> = sidecar.and_then(|json| text::parse_json(json.as_bytes()).ok());
    let restore = async {
        let stored = Stored::new(download_file(file)?, entry.as_ref())?;
        let (size, codec) = (stored.size(), Format::of_key(&name).codec);
        let state = RestoredFrom {
            generation: entry.as_ref().map(|entry| entry.generation().into()),
            commit_seq: entry.as_ref().map(Entry::commit_seq),
        };
        let (findings, written) = if options.dry_run {
            let (found, ..) = stored.inspect(&options.identities, ()).await?;
            (found, Written { dry_run: true, ..Written::default() })
        } else {
            let reading = Reading { replay: None, options: options.clone(), state, codec };
            destination.write(stored, reading, &Clock::real()).await?
        };
        let described = findings.description.as_ref().map(|description| {
            let commit = description.commit.clone();
            let created = commit.committed_at.time();
            let mut entry = Entry::new(name.clone(), commit, codec, size, created);
            findings.record(&mut entry);
            entry
        });
        anyhow::Ok(FileReport { backup: entry.clone().or(described), written })
    };
    restore.await.with_context(|| format!("cannot restore {name}"))
}
