//! The second store: its rules as each write lands, and what it must hold once the faults stop.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;

use super::{
    harness::Harness,
    keyring::Key,
    restore_check::check_restore,
    step::Changed,
    store::{Bucket, MemoryStore},
};
use crate::{
    catalog::target::{Select, Target},
    entry::Sha256,
    error::{self, ErrorKind},
    ops::{
        copy::{self, CopyOptions, CopyReport},
        list::list,
    },
    secondary::{Secondary, index::Index, keys},
};

/// `None` if it was refused, or found damage, with cause.
pub(super) async fn run(
    harness: &Harness,
    source: &Secondary,
    target: &Secondary,
) -> Result<Option<CopyReport>> {
    let options = CopyOptions {
        policy: harness.config.copy_policy.clone(),
        // With `--keep-generations 1` the two stores may have no generation in common.
        auto_accept: true,
        ..CopyOptions::default()
    };
    let copied = copy::run(source, target, &options).await;
    match copied.and_then(|report| report.check().map(|()| report)) {
        Ok(report) => Ok(Some(report)),
        Err(error) => match error::kind(&error) {
            ErrorKind::Damaged if harness.has_lost_data() => Ok(None),
            // Chains with no chunk in common are compared by their times.
            ErrorKind::Usage if harness.has_lost_data() || harness.config.skews_archivers() => {
                harness.count("limit: chain taken for another");
                Ok(None)
            }
            _ => Err(error),
        },
    }
}

/// `bucket` is the second store after `key` has gone from `old` to what it is now.
pub(super) fn after_write(
    harness: &Harness,
    bucket: &Bucket,
    key: &str,
    old: Option<Bytes>,
) -> Result<()> {
    let parse = |bytes: Option<Bytes>| {
        bytes.map_or(Ok(Index::default()), |bytes| Index::parse(&bytes, keys::INDEX))
    };
    let index = parse(bucket.get(keys::INDEX).map(|object| object.bytes))?;
    match (old, bucket.get(key)) {
        (old, Some(_)) if key == keys::INDEX => {
            for entry in index.backups() {
                let object = bucket.get(&entry.key).map(|object| Sha256::of(&object.bytes));
                ensure!(object == entry.sha256, "the copy lists {entry} without its object");
            }
            for entry in parse(old)?.backups().iter().filter(|it| index.get(&it.key).is_none()) {
                harness.count("pruned in the copy");
                ensure!(
                    harness.config.copy_policy.has_rules()
                        && index.tombstoned().contains(entry.key()),
                    "{entry} left the copy, and not by its own rules"
                );
            }
        }
        (Some(_), Some(_)) => bail!("the copy's {key} was overwritten"),
        (None, Some(_)) if keys::is_archive(key) => harness.count("archive copied"),
        (None, Some(_)) if key.starts_with("wal/") => harness.count("WAL copied"),
        (Some(_), None) if keys::is_archive(key) => {
            ensure!(index.tombstoned().contains(key), "the copy's {key} went without a tombstone");
        }
        _ => {}
    }
    Ok(())
}

/// One fault-free copy gives the secondary's last commit and pins, and the next moves nothing.
pub(super) async fn check_up_to_date(
    harness: &Harness,
    source: &Secondary,
    target: &Secondary,
) -> Result<()> {
    if run(harness, source, target).await?.is_none() {
        return Ok(());
    }
    let again = run(harness, source, target).await?.context("a second copy failed")?;
    ensure!(again.bytes == 0 || harness.has_lost_data(), "a second copy moved {again:?}");

    let step = harness.step(Changed::Secondary);
    if step.truth.chain.has_foreign_chunk() {
        return Ok(());
    }
    let store = MemoryStore::copy_of("copy", &harness.copy.lock().unwrap());
    let copy = Secondary { store: Arc::new(store), ..step.open_secondary(None) };
    let shown = list(&copy).await?;
    ensure!(shown.damaged.is_empty(), "the copy has {:?}", shown.damaged);
    for pin in harness.pins.lock().unwrap().iter().filter(|_| !harness.has_lost_data()) {
        let is_kept = shown.pins.iter().any(|it| it.pin.name == pin.name && !it.keeps.is_empty());
        ensure!(is_kept, "the copy lacks the pin {}", pin.name);
    }
    let (current, key) = (step.history.current(), *harness.key.lock().unwrap());
    let generation = Some(current.generation().into());
    let latest = Target { select: Select::Latest, generation, keys: Vec::new() };
    check_restore(harness, &copy, &latest, &[key, Key::None], current).await?;
    harness.count("restored from the copy");
    Ok(())
}
