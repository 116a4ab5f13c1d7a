//! Adopts the archive that an interrupted run left for the current commit.

use std::collections::HashSet;

use anyhow::Result;

use super::Backup;
use crate::{
    archive::{encryption::Identities, format::Format, inspect::Findings},
    entry::Entry,
    error::{self, ErrorKind, damaged},
    pipeline::blocking,
    postgres::records::MAX_PARTIAL_RECORD,
    primary::manifest::Manifest,
    secondary::{Secondary, index::Index, inventory::Inventory},
    store::Meta,
};

/// The entry of the first unlisted archive in `inventory` that holds the commit and passes every
/// check. Those that are this commit's and fail are added to `broken`.
pub(super) async fn adopt(
    Backup { secondary, options, .. }: Backup<'_>,
    manifest: &Manifest,
    index: &Index,
    inventory: &Inventory,
    broken: &mut HashSet<String>,
) -> Result<Option<Entry>> {
    let orphans = secondary.orphans(index, inventory).await?;
    let described =
        orphans.described.into_iter().filter(|it| it.commit_id() == manifest.commit.id());
    let guessed = orphans.undescribed.iter().filter_map(|meta| guess(manifest, meta));
    let has_our_keys = |entry: &Entry| entry.encryption() == options.encrypt_to.encryption();
    for entry in described.chain(guessed).filter(has_our_keys).collect::<Vec<_>>() {
        let (key, is_described) = (entry.key.clone(), entry.sha256.is_some());
        match check(secondary, manifest, entry).await {
            Ok(entry) if options.is_met_by(&entry, manifest) => return Ok(Some(entry)),
            Ok(_) => {}
            Err(cause) => {
                tracing::warn!("not adopting {key}, which an earlier run left: {cause:#}");
                broken.extend(
                    (is_described && error::kind(&cause) == ErrorKind::Damaged).then_some(key),
                );
            }
        }
    }
    Ok(None)
}

/// What the entry of an archive without one would be. An encrypted one cannot be checked.
fn guess(manifest: &Manifest, meta: &Meta) -> Option<Entry> {
    let Format { codec, encrypted } = Format::of_key(&meta.key);
    (!encrypted).then(|| {
        Entry::new(meta.key.clone(), manifest.commit.clone(), codec, meta.size, meta.modified)
    })
}

async fn check(secondary: &Secondary, manifest: &Manifest, mut entry: Entry) -> Result<Entry> {
    let Some(stored) = secondary.open_unless_frozen(&entry).await? else {
        // Its entry was written after the store had checked every byte, and the size fits. A
        // second copy would be billed for the whole minimum duration.
        anyhow::ensure!(entry.sha256.is_some(), "it is frozen, and has no entry beside it");
        return Ok(entry);
    };
    if entry.sha256.is_some() {
        // Its contents were checked as it was written.
        blocking::run(|worker| stored.consume(&worker, |_| Ok(()))).await?;
        return Ok(entry);
    }
    let (findings, sha256, ()) = stored.inspect(&Identities::default(), ()).await?;
    anyhow::ensure!(holds_commit(&findings, manifest), "it holds another commit");
    if let Some(damage) = &findings.damage {
        // The primary may be sound, and only a fresh copy can tell.
        return Err(damaged!("{}", damage.reason));
    }
    findings.record(&mut entry);
    secondary.record_storage_state(&mut entry).await?;
    entry.sha256 = Some(sha256);
    Ok(entry)
}

/// Ours say which commit they hold. zeropg's have a checkpoint that follows it.
fn holds_commit(findings: &Findings, manifest: &Manifest) -> bool {
    match (&findings.description, findings.cluster.zip(manifest.end_lsn())) {
        (Some(description), _) => description.commit.id() == manifest.commit.id(),
        (None, Some((cluster, end))) => cluster.checkpoint.0 + MAX_PARTIAL_RECORD >= end.0,
        (None, None) => true,
    }
}
