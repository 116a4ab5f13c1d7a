//! The flags that choose a state of the database.

use std::io::{self, IsTerminal, Write};

use crate::{
    catalog::target::Select,
    commit::Point,
    hint::CommandLine,
    ops::restore::RestoreOptions,
    postgres::lsn::Lsn,
    time::{self, show},
};

pub(super) const HEADING: &str = "Which state (the newest backup by default)";

/// The flags of [`TargetArgs`] that take a value.
const VALUE_FLAGS: [&str; 8] =
    ["--before", "--seq", "--key", "--pin", "--generation", "--to-time", "--to-lsn", "--xid"];

#[derive(clap::Args, Clone)]
#[command(next_help_heading = HEADING)]
pub(super) struct SelectArgs {
    /// The commit with this number
    #[arg(long, value_name = "N", group = "which", value_parser = parse_seq)]
    seq: Option<Select>,
    /// The backup with this key, as `list` shows it
    #[arg(long, group = "which")]
    key: Option<String>,
    /// The backup that is pinned under this name
    #[arg(long, value_name = "NAME", group = "which")]
    pin: Option<String>,
    /// Look only at this generation of the database
    #[arg(long, value_name = "ID")]
    pub generation: Option<String>,
}

impl SelectArgs {
    pub fn select(&self) -> Select {
        let named = self.key.clone().map(Select::Key).or(self.pin.clone().map(Select::Pin));
        self.seq.clone().or(named).unwrap_or_default()
    }
}

/// [`SelectArgs`], and the states between backups.
#[derive(clap::Args, Clone)]
pub(super) struct TargetArgs {
    #[command(flatten)]
    backup: SelectArgs,
    /// The last archived commit, from a backup or from WAL
    #[arg(long, group = "which")]
    latest: bool,
    /// The state at this time: 2026-06-13T14:32:00Z, '2026-06-13 14:32:00-04' or '15m ago'
    #[arg(long, value_name = "TIME", group = "which", value_parser = parse_time)]
    to_time: Option<Select>,
    /// The state at this WAL position, such as 0/16EDB38
    #[arg(long, value_name = "LSN", group = "which")]
    to_lsn: Option<Lsn>,
    /// The state just before this transaction of `history`
    #[arg(long, value_name = "XID", group = "which")]
    before: Option<u32>,
}

impl TargetArgs {
    /// The default options, with this choice in them.
    pub fn options(&self) -> RestoreOptions {
        let in_wal = self.to_time.clone().or(self.to_lsn.map(|lsn| Select::Lsn(lsn.0)));
        let is_interactive = io::stdin().is_terminal() && io::stderr().is_terminal();
        RestoreOptions {
            select: self
                .latest
                .then_some(Select::Latest)
                .or(in_wal)
                .or(self.before.map(Select::Before))
                .unwrap_or(self.backup.select()),
            generation: self.backup.generation.clone(),
            command: Some(typed_command()),
            choose: is_interactive.then_some(ask),
            ..RestoreOptions::default()
        }
    }
}

fn parse_seq(text: &str) -> Result<Select, &'static str> {
    match text.trim() {
        word if word.eq_ignore_ascii_case("latest") => Ok(Select::Latest),
        number => number.parse().map(Select::Seq).map_err(|_| "give a commit's number, or latest"),
    }
}

pub(super) fn parse_time(text: &str) -> Result<Select, String> {
    match text.trim().to_lowercase().as_str() {
        "now" | "latest" => Ok(Select::Latest),
        _ => time::parse(text).map(Select::Time),
    }
}

/// The command line as it was typed, to which a hint adds a target of its own.
pub(super) fn typed_command() -> CommandLine {
    without_target(std::env::args_os().map(|it| it.to_string_lossy().into()))
}

fn without_target(args: impl Iterator<Item = String>) -> CommandLine {
    let (mut args, mut kept) = (args.skip(1), Vec::new());
    while let Some(arg) = args.next() {
        match arg.split('=').next().unwrap_or_default() {
            "--latest" => {}
            // The URL of `--notify` is a secret, and a hint is logged.
            flag if flag == "--notify" || VALUE_FLAGS.contains(&flag) => {
                if flag == arg {
                    args.next();
                }
            }
            _ => kept.push(arg),
        }
    }
    CommandLine::archiver(kept)
}

/// Asks on the terminal whether the newest backup or the last archived commit is wanted.
fn ask(backup: &Point, latest: &Point) -> io::Result<Select> {
    let commit = |it: &Point| format!("commit {} of {}", it.commit_seq, show(it.committed_at));
    let mut terminal = io::stderr();
    writeln!(terminal, "The archive goes on past the newest backup.")?;
    writeln!(terminal, "  1  all that is archived, up to {} (--latest)", commit(latest))?;
    writeln!(terminal, "  2  only the newest backup, {}", commit(backup))?;
    loop {
        write!(terminal, "Which one? [1] ")?;
        let mut answer = String::new();
        if io::stdin().read_line(&mut answer)? == 0 {
            return Err(io::Error::other("no answer was given; choose with --latest or --key"));
        }
        match answer.trim() {
            "" | "1" => return Ok(Select::Latest),
            "2" => return Ok(Select::Newest),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_keeps_all_of_the_command_but_its_target() {
        let typed = "/bin/archiver -q restore --seq 4 --into d --generation=g --latest --dry-run";
        let kept = without_target(typed.split(' ').map(String::from));
        assert_eq!(kept.to_string(), "archiver -q restore --into d --dry-run");
    }
}
