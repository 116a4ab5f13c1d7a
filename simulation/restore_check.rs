//! Restores what the secondary offers with the real planner and reader, and compares it with
//! the writer's history.

use anyhow::{Context, Result, anyhow, bail, ensure};
use fastrand::Rng;

use super::{
    harness::Harness,
    writer::{LAYOUT, State, wal_between},
};
use crate::{
    archive::{
        encryption::Identities,
        reader::{self, Inspected, Visitor},
        rewrite::rewrite,
        tar::Member,
    },
    catalog::{
        load::Scope,
        resolve::{Route, resolve},
        target::{Select, Target},
        window::{Range, Window},
    },
    entry::Entry,
    error::ErrorKind,
    ops::restore::replay::{Replay, ScannedWal, reader::WalReader},
    pipeline::blocking,
    postgres::lsn::Lsn,
};

/// Restores one backup, and one commit of each window. No time passes meanwhile.
pub(super) async fn check_restores(harness: &Harness, rng: &mut Rng) -> Result<()> {
    let history = harness.history.lock().unwrap().clone();
    let (index, pending_deletes) = {
        let invariants = harness.invariants.lock().unwrap();
        (invariants.index.clone(), invariants.pending_deletes.clone())
    };
    let intact =
        Vec::from_iter(index.backups().iter().filter(|it| !pending_deletes.contains(&it.key)));
    if let Some(entry) = rng.choice(intact) {
        let restored = restore(harness, entry, None, history.state(entry.commit_id())?).await;
        restored.with_context(|| format!("{entry} does not restore"))?;
        harness.count("backup restored");
    }

    let (catalog, _) = harness.catalog(Scope::AllWindows)?;
    let ranges = Vec::from_iter(catalog.windows.iter().filter_map(Window::range));
    for Range { from, to } in &ranges {
        let ancestors = history.state(to.id())?.ancestors();
        let inside = ancestors.take_while(|state| state.commit.commit_seq >= from.commit_seq);
        let wanted = rng.choice(Vec::from_iter(inside)).context("a window is empty")?;
        // The follower need not have seen where a commit between the two ends.
        let select = match wanted.commit.commit_seq {
            seq if seq == from.commit_seq || seq == to.commit_seq => Select::Seq(seq),
            _ => Select::Lsn(wanted.log.end().0),
        };
        let target = Target { select, generation: Some(to.generation.clone()), keys: Vec::new() };
        let (catalog, objects) = harness.catalog(Scope::Restore(&target))?;
        let route = match resolve(&catalog, &target, harness.now()) {
            // After a rollback two histories can hold the target.
            Err(refusal) if refusal.kind == ErrorKind::Usage => continue,
            plan => plan.map_err(|refusal| anyhow!(refusal.reason))?.route,
        };
        let replay = match route {
            _ if pending_deletes.contains(&route.backup().key) => continue,
            Route::Backup(_) => None,
            Route::Replay { window, base, stop } => {
                let wal =
                    WalReader::new(&objects.chain, window, base.chunks, &Identities::default());
                let checked = ScannedWal::read(wal, base, stop).await?.into_replay(&catalog);
                Some(checked.map_err(|refusal| anyhow!(refusal.reason))?)
            }
        };
        let restored = restore(harness, route.backup(), replay, wanted).await;
        restored.with_context(|| format!("the window to {to} does not restore to {target:?}"))?;
        harness.count("point restored");
    }
    Ok(())
}

/// Fails unless the datadir's WAL is the writer's, and holds every transaction of `wanted` and no
/// later one.
async fn restore(
    harness: &Harness,
    base: &Entry,
    replay: Option<Replay>,
    wanted: &State,
) -> Result<()> {
    let stored = harness.view().open_archive(base).await?;
    let stop = replay.as_ref().map(|replay| replay.stop_point.stopped_at.lsn);
    let (findings, wal) = blocking::run(move |worker| {
        let mut wal = WalCollector::default();
        let (findings, _) = stored.consume(&worker, |tar| {
            let Some(replay) = replay else { return reader::read(tar, None, &mut wal) };
            let mut checked = Inspected::new(&mut wal);
            rewrite(tar, || bail!("out of order"), replay.overlay(&worker)?, &mut checked)?;
            checked.finish(stop)
        })?;
        Ok((findings, wal))
    })
    .await?;
    ensure!(findings.damage.is_none(), "{:?}", findings.damage);

    let (redo, end) =
        (findings.cluster.context("no cluster")?.redo, stop.unwrap_or(wanted.log.end()));
    let last_commit = wanted.log.records.iter().rfind(|record| record.commit_time.is_some());
    ensure!(last_commit.is_some_and(|it| it.end <= end), "it stops early, at {end}");
    let offset = |lsn: Lsn| (lsn.0 - LAYOUT.file_of(redo).0) as usize;
    let replayed = wal.bytes.get(offset(redo)..offset(end)).context("its WAL is short")?;
    ensure!(Some(replayed) == wal_between(&wanted.log, redo, end), "its WAL is not the writer's");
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
