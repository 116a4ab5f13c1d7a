//! The history in words.

use std::io::Write;

use anyhow::Result;

use crate::{
    hint::CommandLine,
    ops::history::{Event, Gap, History, Transaction},
    postgres::changes::table::{Quoted, TableChange},
    text::{count, printable},
    time::show,
};

/// Standard output holds only the table, so what that leaves out is logged after it.
pub(super) fn write(history: &mut History, undo: &CommandLine, out: &mut dyn Write) -> Result<()> {
    let mut unknown = unknown_end(history, undo);
    if !write_table(history, out)? {
        let instead = unknown.take().unwrap_or_else(|| "No transactions".into());
        writeln!(out, "{}", printable(&instead))?;
    }
    out.flush()?;
    if history.not_destructive > 0 {
        let others = count(history.not_destructive, "other transaction");
        let verb = if history.not_destructive == 1 { "is" } else { "are" };
        tracing::info!(
            "{others} {verb} not shown, such as inserts and small updates; leave out --destructive"
        );
    }
    unknown.inspect(|it| tracing::info!("{it}"));
    Ok(())
}

fn unknown_end(history: &History, undo: &CommandLine) -> Option<String> {
    let backup = history.unfollowed.as_ref()?;
    Some(format!(
        "Nothing is known after the backup of {}. To see or take back what changed since, take a \
         backup, and then run: {}",
        show(backup.committed_at()),
        undo.clone().with(["--since", &backup.key])
    ))
}

/// Returns whether there was anything to write.
fn write_table(history: &mut History, out: &mut dyn Write) -> Result<bool> {
    let (mut rows, mut width) = (0, "XID".len());
    history.each(|event| {
        rows += 1;
        if let Event::Transaction(transaction) = event {
            width = width.max(transaction.xid.to_string().len());
        }
        Ok(())
    })?;
    if rows == 0 {
        return Ok(false);
    }
    let mut row = |time: &str, xid: &str, changes: &str| {
        writeln!(out, "{time:<23}  {xid:>width$}  {}", printable(changes))
    };
    row("TIME", "XID", "CHANGES")?;
    history.each(|event| match event {
        Event::Transaction(it) => Ok(row(&show(it.time), &it.xid.to_string(), &changes(it))?),
        Event::Gap(it) => {
            row(&show(it.to.committed_at), "gap", &gap(it))?;
            Ok(it.undo.iter().try_for_each(|undo| row("", "", undo))?)
        }
    })?;
    Ok(true)
}

/// `users: 900 deleted; shop.orders: 200 deleted`
pub(super) fn changes(transaction: &Transaction) -> String {
    let mut parts: Vec<_> = transaction.tables.iter().map(table).collect();
    if transaction.partial {
        parts.push("it began before the archived WAL, and may have done more".into());
    }
    let mark = if transaction.rolled_back { "(lost in a rollback of the primary) " } else { "" };
    let what = if parts.is_empty() { "(system catalogs only)".into() } else { parts.join("; ") };
    format!("{mark}{what}")
}

fn table(change: &TableChange) -> String {
    let flag = |is_set: bool, word: &str| is_set.then(|| word.to_owned());
    let rows = |number: u64, word: &str| (number > 0).then(|| format!("{number} {word}"));
    let column = |name: &String, what| Some(format!("column {} {what}", Quoted(name)));
    let columns = (change.converted_columns.iter().map(|it| column(it, "converted")))
        .chain(change.dropped_columns.iter().map(|it| column(it, "dropped")));
    let parts = [
        flag(change.created, "created"),
        change.renamed_from.as_ref().map(|name| format!("renamed from {name}")),
        flag(change.truncated, "truncated"),
        flag(change.rewritten, "rewritten"),
        rows(change.inserted, "inserted"),
        rows(change.updated, "updated"),
        rows(change.deleted, "deleted"),
    ];
    let parts = parts.into_iter().chain(columns).chain([flag(change.dropped, "dropped")]);
    let parent = change.table.partition_of.as_ref().map(|name| format!(" (of {name})"));
    let what = parts.flatten().collect::<Vec<_>>().join(", ");
    format!("{}{}: {what}", change.table.name, parent.unwrap_or_default())
}

pub(super) fn gap(gap: &Gap) -> String {
    let (first, last) = (gap.from.commit_seq.saturating_add(1), gap.to.commit_seq);
    let what = match gap.goes_forward() {
        true if !gap.counts_commits => {
            format!("what led to the backup of commit {last} cannot be shown")
        }
        true if first == last => format!("commit {last} cannot be shown"),
        true => format!("commits {first} to {last} cannot be shown"),
        false => {
            format!("the history goes on from commit {last} of generation {}", gap.to.generation)
        }
    };
    format!("{what}, since {}", gap.reason)
}
