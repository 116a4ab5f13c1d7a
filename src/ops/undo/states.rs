//! Finds and restores the states on either side of a change.

use anyhow::{Context, Result};
use chrono::TimeDelta;

use crate::{
    catalog::{
        load::{Scope, load},
        target::Select,
    },
    entry::Entry,
    error::{self, ErrorKind, fault_with_hints, usage},
    hint::Hint,
    ops::{
        restore::RestoreOptions,
        temporary::{State, TemporaryCopy, TemporaryOptions},
    },
    secondary::Secondary,
    time::{self, Stamp},
};

/// What is to be taken back.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    Transaction(u32),
    Commit(u64),
    Between { since: Select, until: Select },
}

/// The states before and after `change`. The second one restored is of the first one's generation.
pub(super) async fn restore(
    secondary: &Secondary,
    options: &TemporaryOptions,
    change: &Change,
) -> Result<[TemporaryCopy; 2]> {
    let chosen = options.restore.generation.clone();
    let generation_of = |copy: &TemporaryCopy| Some(copy.report.backup.generation().to_owned());
    let copy_of = async |select, generation, command| {
        let wanted = RestoreOptions { select, generation, command, ..options.restore.clone() };
        TemporaryCopy::restore(secondary, &wanted, options.scratch_dir.clone()).await
    };
    // A hint names one state, and the command that takes one is `open`.
    let open = || Some(secondary.command("open"));
    match change.clone() {
        Change::Transaction(xid) => {
            let before = copy_of(Select::Before(xid), chosen, options.restore.command.clone());
            let before = before.await.map_err(with_xid_hints)?;
            let end = before.report.stop_point.as_ref().and_then(|it| it.next);
            let end = end.with_context(|| format!("transaction {xid} has no archived commit"))?;
            let after = match copy_of(Select::Lsn(end.lsn.0), generation_of(&before), open()).await
            {
                // After a rollback an LSN is in two histories, and a time in one.
                Err(several) if error::kind(&several) == ErrorKind::Usage => {
                    let after = copy_of(Select::Time(end.time), generation_of(&before), open());
                    Some(after.await?)
                        .filter(|it| State::of(&it.report).lsn == end.lsn)
                        .ok_or(several)?
                }
                after => after?,
            };
            Ok([before, after])
        }
        Change::Commit(seq) => {
            let previous =
                seq.checked_sub(1).ok_or_else(|| usage!("nothing came before commit 0"))?;
            let after = copy_of(Select::Seq(seq), chosen, open()).await?;
            let previous = match after.report.backup.source {
                None => Select::Seq(previous),
                Some(_) => backup_before(secondary, &after.report.backup).await?,
            };
            let before = copy_of(previous, generation_of(&after), open()).await;
            let before = before.with_context(|| {
                format!(
                    "commit {seq} cannot be undone alone without the state before it (--since and \
                     --until take back all between two states that `archiver list` shows)"
                )
            })?;
            Ok([before, after])
        }
        Change::Between { since, until } => {
            let before = copy_of(since, chosen, open()).await?;
            let after = copy_of(until, generation_of(&before), open()).await?;
            let (from, to) = (State::of(&before.report), State::of(&after.report));
            if (to.commit_seq, to.lsn) < (from.commit_seq, from.lsn) && to.time < from.time {
                return Err(usage!("--until ({to}) is before --since ({from})"));
            }
            Ok([before, after])
        }
    }
}

/// A datadir's commit numbers are places in its WAL, so the one before is that of its last backup.
async fn backup_before(secondary: &Secondary, backup: &Entry) -> Result<Select> {
    let catalog = load(secondary, Scope::LastWindow).await?.0;
    let mut earlier =
        catalog.backups_of(backup.generation()).filter(|it| it.commit_seq < backup.commit_seq);
    let last =
        earlier.next_back().with_context(|| format!("there is no backup before {backup}"))?;
    Ok(Select::Key(last.key.clone()))
}

/// Keeps the hints that choose among transactions, as commands of `undo`.
fn with_xid_hints(error: anyhow::Error) -> anyhow::Error {
    let as_undo = |hint: &Hint| {
        let description = hint.description.trim_start_matches("before ").into();
        if let Some((start, end)) = hint.command.rsplit_once(" --before ") {
            return Some(Hint { description, command: format!("{start} --xid {end}") });
        }
        // That time is the millisecond before the transaction.
        let (start, end) = hint.command.rsplit_once(" --to-time ")?;
        let (since, rest) = end.split_once(" --generation ")?;
        let until =
            Stamp::from(time::parse(since.trim_matches('\'')).ok()? + TimeDelta::milliseconds(1));
        let command = format!("{start} --since {since} --until {until} --generation {rest}");
        Some(Hint { description, command })
    };
    let hints = error::hints(&error).iter().filter_map(as_undo).collect();
    fault_with_hints(error::kind(&error), format!("{error:#}"), hints)
}
