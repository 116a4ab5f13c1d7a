//! The spellings that other tools have taught: each is accepted, or answered with the right one.

use std::{
    ffi::{OsStr, OsString},
    path::PathBuf,
};

use clap::{
    Arg, Command,
    builder::{PathBufValueParser, TypedValueParser, ValueParser},
    error::{ContextKind, ContextValue, ErrorKind},
};

use crate::paths;

/// Flags of other tools, and ours for the same job. The first that the command has is named.
const FLAGS: [(&[&str], &[&str]); 17] = [
    (&["primary"], &["into-primary", "secondary"]),
    (&["repo", "repository", "repo-path", "bucket", "store", "url"], &["secondary"]),
    (&["from", "source", "src"], &["primary", "secondary"]),
    (&["to", "dest", "destination", "target"], &["into", "output", "copy-to", "secondary"]),
    (&["pgdata", "datadir", "data-dir", "dir", "output", "out"], &["into", "output", "primary"]),
    (&["time", "at", "timestamp", "target-time", "recovery-target-time"], &["to-time"]),
    (&["lsn", "target-lsn", "recovery-target-lsn"], &["to-lsn"]),
    (&["snapshot", "set", "backup", "backup-id", "id"], &["key"]),
    (&["tag", "label", "name", "permanent"], &["pin"]),
    (&["keep-within", "keep-days", "retention", "retention-days", "older-than"], &["window-days"]),
    (&["keep", "retain", "retention-full", "max-backups"], &["keep-last"]),
    (&["cron", "every", "interval"], &["schedule"]),
    (&["timezone", "tz"], &["time-zone"]),
    (&["recipient", "encrypt", "password", "passphrase"], &["encrypt-to", "identity"]),
    (&["endpoint", "endpoint-url"], &["secondary-endpoint"]),
    (&["region"], &["secondary-region"]),
    (&["profile"], &["secondary-profile"]),
];

/// Commands of other tools, and ours for the same job.
const COMMANDS: [(&[&str], &str); 9] = [
    (&["backup", "backup-push", "create", "snapshot"], "backup-once"),
    (&["ls", "snapshots", "backups", "backup-list", "info"], "list"),
    (&["recover", "backup-fetch", "extract"], "restore"),
    (&["check", "validate"], "verify"),
    (&["expire", "gc", "cleanup"], "prune"),
    (&["delete", "rm", "remove"], "forget"),
    (&["sync", "mirror", "clone"], "copy"),
    (&["keep", "tag", "backup-mark"], "pin"),
    (&["daemon", "replicate", "serve", "start"], "run"),
];

/// Replaces clap's guess, which goes by likeness alone, where the meaning of the word is known.
pub(super) fn explain(mut error: clap::Error, root: &Command, args: &[OsString]) -> clap::Error {
    let word = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let tip = match error.kind() {
        ErrorKind::UnknownArgument => {
            let command = args.iter().skip(1).find_map(|arg| root.find_subcommand(arg));
            command.and_then(|command| flag_tip(command, &word(ContextKind::InvalidArg)))
        }
        ErrorKind::InvalidSubcommand => {
            let typed = word(ContextKind::InvalidSubcommand);
            let meant = COMMANDS.iter().find(|(theirs, _)| theirs.contains(&&*typed));
            meant.map(|(_, ours)| format!("the command for that is '{ours}'"))
        }
        _ => None,
    };
    if let Some(tip) = tip {
        error.remove(ContextKind::SuggestedArg);
        error.remove(ContextKind::SuggestedSubcommand);
        error.remove(ContextKind::Usage);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

fn flag_tip(command: &Command, typed: &str) -> Option<String> {
    let typed = typed.strip_prefix("--")?.split('=').next()?;
    if command.get_name() == "forget" && typed.starts_with("keep-") {
        return Some("'forget' deletes one backup; retention rules go to 'archiver prune'".into());
    }
    let (_, ours) = FLAGS.iter().find(|(theirs, _)| theirs.contains(&typed))?;
    let has = |name: &&&str| command.get_arguments().any(|arg| arg.get_long() == Some(name));
    Some(format!("'{}' takes '--{}' for that", command.get_name(), ours.iter().find(has)?))
}

/// A number of days: `14`, `14d`, `14 days` or `2w`.
pub(super) fn days(text: &str) -> Result<u32, String> {
    let text = text.trim().to_lowercase();
    let digits = text.strip_prefix('+').unwrap_or(&text);
    let (number, unit) = digits.split_at(digits.bytes().take_while(u8::is_ascii_digit).count());
    let days = number.parse::<u32>().ok().and_then(|number| match unit.trim() {
        "" | "d" | "day" | "days" => Some(number),
        "w" | "week" | "weeks" => number.checked_mul(7),
        "h" | "hours" => number.is_multiple_of(24).then_some(number / 24),
        _ => None,
    });
    days.ok_or_else(|| "give a whole number of days, such as 14, 14d or 2w".into())
}

/// [`days`], from 1 to `MAX`.
pub(super) fn days_up_to<const MAX: u32>(text: &str) -> Result<u32, String> {
    let days = Some(days(text)?).filter(|days| (1..=MAX).contains(days));
    days.ok_or_else(|| format!("it is not in 1..={MAX}"))
}

/// A number of backups, periods or generations.
pub(super) fn count(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().map_err(|_| match days(text) {
        Ok(_) => "give a count; a length of time goes to --window-days",
        Err(_) => "give a whole number, such as 7",
    })
}

pub(super) fn takes_path(arg: &Arg) -> bool {
    arg.get_action().takes_values()
        && arg.get_value_parser().type_id() == ValueParser::path_buf().type_id()
}

/// Makes every flag that takes a path read it through [`paths::interpret`].
pub(super) fn interpret_paths(command: Command) -> Command {
    let interpret = |arg: Arg| if takes_path(&arg) { arg.value_parser(TypedPath) } else { arg };
    command.mut_args(interpret).mut_subcommands(interpret_paths)
}

#[derive(Clone)]
struct TypedPath;

impl TypedValueParser for TypedPath {
    type Value = PathBuf;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<PathBuf, clap::Error> {
        let typed = PathBufValueParser::new().parse_ref(command, arg, value)?;
        let flag = arg.and_then(Arg::get_long).unwrap_or_default();
        let text = typed.to_string_lossy();
        // Their commands know what was meant by these, and say so.
        if flag == "into" && text.contains("://") || text.contains("AGE-SECRET-KEY-") {
            return Ok(typed);
        }
        paths::interpret(&typed).map_err(|why| {
            let why = if text.contains("://") { "is a URL".into() } else { why };
            let message = format!("--{flag} takes a local path, and its value {why}\n");
            clap::Error::raw(ErrorKind::InvalidValue, message)
        })
    }
}
