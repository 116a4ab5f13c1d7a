//! `--notify`, for the commands that run unattended.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use clap::{ArgMatches, Command, FromArgMatches};

use super::{output::Output, until_signal};
use crate::{
    error::{self, ErrorKind},
    notify::{self, Notifier, Problem, Record, Topic, Webhook},
};

/// The flags that say where a job works. The first that is given is the subject of its messages.
const PLACE_FLAGS: [&str; 6] = ["secondary", "primary", "copy_to", "file", "shard", "shard_index"];
/// The flags that say what it checks. A check that passes says nothing of another that failed.
const CHECK_FLAGS: [&str; 18] = [
    "all",
    "allow_damaged",
    "before",
    "database",
    "fleet",
    "generation",
    "ignore_vanished",
    "key",
    "latest",
    "max_lag",
    "pin",
    "require_primary",
    "seq",
    "shard_count",
    "sql",
    "thaw",
    "to_lsn",
    "to_time",
];

#[derive(clap::Args)]
#[command(next_help_heading = "Monitoring")]
#[group(skip)]
struct NotifyArgs {
    /// Post to this Slack, Discord or ntfy URL when something fails, and when it recovers. As a
    /// variable it stays out of `ps`
    #[arg(long, value_name = "URL")]
    notify: Option<String>,
    /// Where a run notes what it has posted, so that the next does not repeat it [default:
    /// ~/.local/state/cold-archiver]
    #[arg(long, value_name = "DIR")]
    notify_state_dir: Option<PathBuf>,
}

/// A command's own arguments, and those of `--notify`.
pub(super) struct Notifying<T> {
    pub args: T,
    pub notify: Notify,
}

pub(super) struct Notify {
    flags: NotifyArgs,
    /// The values of [`PLACE_FLAGS`].
    places: [String; PLACE_FLAGS.len()],
    /// The values of [`CHECK_FLAGS`].
    checks: [String; CHECK_FLAGS.len()],
    is_dry_run: bool,
}

impl Notify {
    /// `None` if nothing is to be sent.
    pub fn open(&self, command: &str) -> Result<Option<Notifier>> {
        let Some(url) = &self.flags.notify else { return Ok(None) };
        let webhook = Webhook::parse("--notify", url)?;
        // The daemon's checks are tasks of one job, and a backup's pin names no other backup job.
        let checks = CHECK_FLAGS
            .iter()
            .zip(&self.checks)
            .filter(|(flag, _)| command != "run" && (command, **flag) != ("backup-once", "pin"));
        let mut identity = [&[command.into(), url.clone()], &self.places[..]].concat();
        identity.extend(checks.map(|(_, values)| values.clone()));
        let dir = self.flags.notify_state_dir.clone().or_else(default_state_dir);
        let record = dir.map(|dir| Record::new(&dir, &identity));
        let place = self.places.iter().find(|value| !value.is_empty());
        let subject = place.map_or(command.into(), |place| without_secrets(place));
        Ok((!self.is_dry_run).then(|| Notifier::new(webhook, subject, record)))
    }
}

impl<T> Notifying<T> {
    /// Runs the command until it ends or is interrupted, and announces how it went.
    pub async fn run(
        self,
        command: &str,
        out: &Output,
        work: impl AsyncFnOnce(T, &Output) -> Result<()>,
    ) -> Result<()> {
        let notifier = self.notify.open(command)?;
        let result = until_signal(work(self.args, out)).await;
        let Some(mut notifier) = notifier else { return result };
        let (mut problems, failed) = out.take_problems();
        match &result {
            // A thaw that is under way is neither a failure nor a recovery.
            Err(error) if error::kind(error) == ErrorKind::NotYet => return result,
            Err(error) if failed.is_empty() => problems.extend(notify::failure(command, error)),
            _ => problems.extend(failed.into_iter().map(|(database, kind, text)| {
                (Problem { database, topic: Topic::of_failure(command, kind) }, text)
            })),
        }
        notifier.reload();
        notifier.conclude(problems).await;
        result
    }
}

fn default_state_dir() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|it| Path::new(it).is_absolute());
    let in_home = || Some(Path::new(&variable("HOME")?).join(".local/state"));
    Some(variable("XDG_STATE_HOME").map(PathBuf::from).or_else(in_home)?.join("cold-archiver"))
}

/// A store's URL with a password or a signature in it is refused, and that failure is announced too.
fn without_secrets(place: &str) -> String {
    match place.contains(['@', '?', '=', ';']) {
        true => "a store whose URL is not shown".into(),
        false => place.into(),
    }
}

impl<T: clap::Args> clap::Args for Notifying<T> {
    fn augment_args(command: Command) -> Command {
        NotifyArgs::augment_args(T::augment_args(command))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<T: FromArgMatches> FromArgMatches for Notifying<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let text = |id| Some(matches.try_get_raw(id).ok()??.next()?.to_string_lossy().into_owned());
        let values =
            |id| Vec::from_iter(matches.try_get_raw(id).ok().flatten().into_iter().flatten());
        let notify = Notify {
            flags: NotifyArgs::from_arg_matches(matches)?,
            places: PLACE_FLAGS.map(|id| text(id).unwrap_or_default()),
            checks: CHECK_FLAGS
                .map(|id| values(id).join(OsStr::new("\n")).to_string_lossy().into()),
            is_dry_run: matches!(matches.try_get_one("dry_run"), Ok(Some(true))),
        };
        Ok(Self { args: T::from_arg_matches(matches)?, notify })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
