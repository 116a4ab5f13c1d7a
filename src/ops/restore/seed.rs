//! Restores into a fresh primary, as a new generation: the snapshot first, the manifest last.

use anyhow::{Context, Result, anyhow};

use super::reading::Reading;
use crate::{
    archive::{
        datadir::is_left_out,
        inspect::Findings,
        reader::{self, Visitor},
        tar::Member,
        writer::{ArchiveWriter, Packing},
    },
    clock::Clock,
    commit::Commit,
    entry::Codec,
    pipeline::blocking,
    primary::{
        bucket::{Bucket, MANIFEST_KEY},
        manifest::{self, State},
    },
    secondary::{read::Stored, write::Uploader},
    store::{Condition, UploadPlan},
};

#[derive(Debug, thiserror::Error)]
#[error(
    "{0} already has a manifest, and was left as it is; seed a new bucket or prefix and point the \
     app there"
)]
pub(super) struct Taken(String);

pub(super) async fn check(primary: &Bucket, is_dry_run: bool) -> Result<()> {
    match state(primary, is_dry_run).await? {
        State::Empty => Ok(()),
        _ => Err(taken(primary)),
    }
}

/// The state of a primary whose directory need not exist yet.
pub(super) async fn state(primary: &Bucket, is_dry_run: bool) -> Result<State> {
    if !is_dry_run {
        primary.store.create().await?;
    } else if primary.store.awaits_creation() {
        return Ok(State::Empty);
    }
    primary.read_state().await.context("cannot tell whether the new primary is empty")
}

fn taken(primary: &Bucket) -> anyhow::Error {
    Taken(primary.store.url("")).into()
}

/// Returns what was restored, and the new generation.
pub(super) async fn write(
    stored: Stored,
    reading: Reading,
    primary: &Bucket,
    clock: &Clock,
) -> Result<(Findings, String)> {
    let (state, store) = (reading.state.clone(), &primary.store);
    let commit = Commit {
        generation: format!("{:016x}", clock.random()),
        commit_seq: 0,
        committed_at: clock.now().into(),
        fencing_token: 1,
    };
    // zeropg reads gzip and plain tars only.
    let codec = if reading.codec == Codec::None { Codec::None } else { Codec::Gzip };
    let packing = Packing { codec, level: None, recipients: Default::default() };
    let key = manifest::first_snapshot_key(&commit, &packing.format().suffix());
    let plan =
        UploadPlan { key: key.clone(), unique_key: key.clone(), expected_size: stored.size() };
    let (upload, described) = (store.upload(plan).await?, commit.clone());
    let (findings, written) = blocking::run(move |worker| {
        let mut uploader = Uploader::new(upload, worker.clone());
        let (findings, _) = stored.consume(&worker, |stored| {
            let (tar, original) = reader::unpack(stored, &reading.options.identities)?;
            let archive = ArchiveWriter::new(packing.wrap(Box::new(&mut uploader), original)?);
            let mut snapshot = Snapshot { archive, skips: false };
            let findings = reading.visit(tar, &worker, &mut snapshot)?;
            snapshot.archive.finish(&described, None)?;
            Ok(findings)
        })?;
        Ok((findings, uploader.close()?))
    })
    .await?;
    // The key is ours alone, so if it is taken that is our own write, whose reply was lost.
    written.publish().await?;

    let put = store
        .put(MANIFEST_KEY, manifest::first(&commit, &key, state)?.into(), Condition::Absent)
        .await;
    if !matches!(put, Ok(true)) {
        match primary.read_state().await? {
            State::Committed(found) if found.commit.generation == commit.generation => {}
            // The write may yet land, so its snapshot stays.
            State::Empty => {
                return Err(put.err().unwrap_or_else(|| anyhow!("the store refused the manifest")));
            }
            _ => {
                if let Err(error) = store.delete(&key).await {
                    tracing::warn!("an unused snapshot was left: {error:#}");
                }
                return Err(taken(primary));
            }
        }
    }
    Ok((findings, commit.generation))
}

/// An archive that leaves out what no snapshot should inherit.
struct Snapshot<'a> {
    archive: ArchiveWriter<'a>,
    skips: bool,
}

impl Visitor for Snapshot<'_> {
    fn begin(&mut self, member: &Member) -> Result<()> {
        self.skips = is_left_out(&member.path);
        if self.skips { Ok(()) } else { self.archive.begin(member) }
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        if self.skips { Ok(()) } else { self.archive.write(piece) }
    }
}
