//! Runs the real restore into a new primary, and compares what it seeded with the writer's history.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{
    harness::Harness,
    history::{State, wal_between},
    keyring::{Key, identities},
    store::{Bucket, MemoryStore},
    writer::LAYOUT,
};
use crate::{
    archive::{encryption::Identities, reader::Visitor, tar::Member},
    catalog::target::Target,
    ops::restore::{self, Destination, RestoreOptions},
    postgres::lsn::Lsn,
    primary::{self, Primary},
    secondary::{Secondary, read::Stored},
    store::Store,
};

/// Fails unless the restored WAL is the writer's, and holds every transaction of `wanted` and no
/// later one. The restore has only `keys`.
pub(super) async fn check_restore(
    harness: &Harness,
    secondary: &Secondary,
    target: &Target,
    keys: &[Key],
    wanted: &State,
) -> Result<()> {
    let options = RestoreOptions {
        select: target.select.clone(),
        generation: target.generation.clone(),
        identities: identities(keys),
        ..RestoreOptions::default()
    };
    let check = async {
        let store = Arc::new(MemoryStore::copy_of("restored", &Bucket::default()));
        let primary = Primary::new(primary::bucket::Bucket::new(store.clone()));
        let report = restore::run(secondary, &Destination::Primary(primary), &options).await?;
        let stop = report.stop_point.map(|point| point.stopped_at.lsn);
        harness.count(if stop.is_some() { "point restored" } else { "backup restored" });
        if Key::of(&report.backup.encryption()) != Some(Key::None) {
            harness.count("restored with a key");
        }
        check_snapshot(&store, stop, wanted).await
    };
    check.await.with_context(|| format!("{:?} does not restore {wanted}", target.flags()))
}

/// `stop` is where the restore cut the WAL that it laid over a backup, if it laid any.
async fn check_snapshot(store: &MemoryStore, stop: Option<Lsn>, wanted: &State) -> Result<()> {
    let snapshot = store.list("generations/", None).await?.objects.pop().context("no snapshot")?;
    let stored = Stored::new(store.download(&snapshot.key).await?, None)?;
    let (findings, _, wal) =
        stored.inspect(&Identities::default(), WalCollector::default()).await?;
    ensure!(findings.damage.is_none(), "{:?}", findings.damage);

    let log = if stop.is_some() { &wanted.log } else { wanted.recovered_log() };
    let (redo, end) = (findings.cluster.context("no cluster")?.redo, stop.unwrap_or(log.end()));
    let last_commit = log.records.iter().rfind(|record| record.commit_time.is_some());
    ensure!(last_commit.is_some_and(|it| it.end <= end), "it stops early, at {end}");
    let offset = |lsn: Lsn| (lsn.0 - LAYOUT.file_of(redo).0) as usize;
    let replayed = wal.bytes.get(offset(redo)..offset(end)).context("its WAL is short")?;
    ensure!(Some(replayed) == wal_between(log, redo, end), "its WAL is not the writer's");
    // A backup keeps the partial record at the end of the primary's WAL.
    let rest =
        wal.bytes.get(offset(end) + if stop.is_some() { 0 } else { 24 }..).unwrap_or_default();
    ensure!(rest == vec![0; rest.len()], "it has WAL after {end}");
    Ok(())
}

/// A datadir's WAL files, one after the other.
#[derive(Default)]
struct WalCollector {
    bytes: Vec<u8>,
    is_wal_file: bool,
}

impl Visitor for WalCollector {
    fn begin(&mut self, member: &Member) -> Result<()> {
        self.is_wal_file = LAYOUT.parse_path(&member.path).is_some();
        Ok(())
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        if self.is_wal_file {
            self.bytes.extend_from_slice(piece);
        }
        Ok(())
    }
}
