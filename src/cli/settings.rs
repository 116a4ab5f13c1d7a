//! Makes every flag a variable and a key of the config file too.
//!
//! A setting is declared once, as a flag. What the variables and the file give is added to the
//! command line as flags, unless a source of higher precedence sets it or a conflicting flag.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgAction, ArgMatches, Command, Parser, error::ErrorKind, parser::ValueSource};

use super::spellings;
use crate::{paths, text};

const VARIABLE_PREFIX: &str = "ARCHIVER_";

/// Flags that do nothing without another, in a command that has both.
const DEPENDENT_FLAGS: [(&str, &str); 10] = [
    ("require-primary", "restore-if-absent"),
    ("sql", "drill-schedule"),
    ("database", "drill-schedule"),
    ("after-compaction-interval", "after-compaction"),
    ("lock-mode", "lock-days"),
    ("copy-lock-mode", "copy-lock-days"),
    ("concurrency", "fleet"),
    ("transfers", "fleet"),
    ("idle-poll-interval", "fleet"),
    ("idle-poll-interval", "follow-wal"),
];

/// These commands work on one database unless `--fleet` is typed, and until then take none of
/// [`FLEET_FLAGS`] from a variable or the file, where those are meant for the scheduled commands.
const SINGLE_BY_DEFAULT: [&str; 6] =
    ["restore", "drill", "accept", "doctor", "repair-index", "archive-wal"];
const FLEET_FLAGS: [&str; 8] = [
    "fleet",
    "concurrency",
    "transfers",
    "shard",
    "shard-index",
    "shard-count",
    "ignore-vanished",
    "before-replacement",
];

/// One source's values, by the flag's name.
type Layer = BTreeMap<String, Setting>;

struct Setting {
    values: Vec<String>,
    /// Where it was set, for messages.
    source: String,
}

/// The settings, and a warning for each that has no effect.
pub(super) fn parse<T: Parser>() -> Result<(T, Vec<String>), clap::Error> {
    let mut args: Vec<OsString> = std::env::args_os().collect();
    let mut root = T::command();
    root.build();
    let added = added_flags(&root, &args).map_err(|message| {
        clap::Error::raw(ErrorKind::InvalidValue, text::printable(&message) + "\n")
    })?;
    let end = args.iter().position(|arg| arg == "--").unwrap_or(args.len());
    args.splice(end..end, added.into_iter().map(OsString::from));
    let matches = spellings::interpret_paths(T::command()).try_get_matches_from(&args);
    let matches = matches.map_err(|error| spellings::explain(error, &root, &args))?;
    let parsed = T::from_arg_matches(&matches).map_err(|error| error.format(&mut root))?;
    Ok((parsed, [idle_flags(&root, &matches), ignored_variables()].concat()))
}

fn idle_flags(root: &Command, matches: &ArgMatches) -> Vec<String> {
    let chosen = matches.subcommand().and_then(|it| Some((root.find_subcommand(it.0)?, it.1)));
    let Some((command, matches)) = chosen else { return Vec::new() };
    let is_given = |name: &str| {
        let (_, arg) = flags(command).find(|flag| flag.0 == name)?;
        Some(matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine))
    };
    let of_copy = flags(command).map(|(name, _)| name).filter(|name| name.starts_with("copy-"));
    let idle = (of_copy.map(|name| (name, "copy-to")).chain(DEPENDENT_FLAGS))
        .filter(|(flag, needed)| is_given(flag) == Some(true) && is_given(needed) == Some(false));
    idle.map(|(flag, needed)| format!("--{flag} has no effect without --{needed}")).collect()
}

/// Our variable for one that has another tool's name. That is not read in its place: it may have been
/// set, with no effect, for years, and would start to delete backups.
fn proper_variable(source: &str) -> Option<String> {
    let proper = variable(&flag_name(source.strip_prefix(VARIABLE_PREFIX)?));
    (proper != source.to_uppercase().replace('-', "_")).then_some(proper)
}

fn ignored_variables() -> Vec<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let warn =
        |name: String| Some(format!("{name} has no effect; set {}", proper_variable(&name)?));
    names.filter_map(warn).collect()
}

pub(super) fn variable(flag: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

fn added_flags(root: &Command, args: &[OsString]) -> Result<Vec<String>, String> {
    // A command line that cannot be read is left for the real parse to explain.
    let matches = root.clone().ignore_errors(true).try_get_matches_from(args).ok();
    let chosen = matches.as_ref().and_then(|matches| matches.subcommand());
    let Some((name, matches)) = chosen else { return Ok(Vec::new()) };
    let Some(command) = root.find_subcommand(name).filter(|_| name != "help") else {
        return Ok(Vec::new());
    };
    let known: BTreeSet<_> = root.get_subcommands().flat_map(flags).map(|(name, _)| name).collect();
    let variables = read_variables(&known)?;
    let config = matches.get_one::<PathBuf>("config").cloned();
    let config = config.or_else(|| Some(variables.get("config")?.values.first()?.into()));
    let file = config.map(|path| read_file(&path, &known)).transpose()?.unwrap_or_default();

    let is_typed =
        |arg: &&Arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine);
    let mut given: Vec<&Arg> = command.get_arguments().filter(is_typed).collect();
    let mut added = Vec::new();
    let is_single =
        SINGLE_BY_DEFAULT.contains(&name) && given.iter().all(|arg| arg.get_id() != "fleet");
    // A shard that was meant for the daemon would leave most of a lost fleet out of its restore.
    let ignores_shard = name == "restore";
    for layer in [&variables, &file] {
        let earlier = given.clone();
        // What `forget` deletes must be typed: the key may have been set for a restore.
        for (name, arg) in flags(command).filter(|flag| (name, flag.0) != ("forget", "key")) {
            if is_single && FLEET_FLAGS.contains(&name)
                || ignores_shard && name.starts_with("shard")
            {
                continue;
            }
            let overrides = |other: &&Arg| *other == arg || exclusive(command, arg, other);
            if let Some(setting) = layer.get(name).filter(|_| !earlier.iter().any(overrides)) {
                added.extend(setting.as_flags(name, arg)?);
                given.push(arg);
            }
        }
    }
    // Any other setting of another command is ignored, so that one file serves them all.
    if let Some(dry_run) = variables.get("dry-run").or(file.get("dry-run"))
        && dry_run.as_switch()?
        && matches!(name, "run" | "archive-wal" | "verify" | "accept" | "pin" | "unpin")
    {
        return Err(format!("{} asks for a dry run, which `{name}` cannot do", dry_run.source));
    }
    Ok(added)
}

/// Each flag with the name of its setting. Those of the copy have `copy-` before them in any command.
fn flags(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    let named = command.get_arguments().filter_map(|arg| {
        let (long, aliases) = (arg.get_long()?, arg.get_all_aliases().unwrap_or_default());
        let of_copy = aliases.into_iter().find(|it| it.strip_prefix("copy-") == Some(long));
        Some((of_copy.unwrap_or(long), arg))
    });
    named.filter(|(name, _)| !TYPED_ONLY.contains(name))
}

/// The flags that are no settings. One of these in a shared file would narrow or redirect a command
/// unseen, and Kubernetes sets ARCHIVER_PORT by itself.
const TYPED_ONLY: [&str; 11] = [
    "help",
    "version",
    "allow-partial",
    "only-deleted",
    "output",
    "port",
    "since",
    "skip",
    "table",
    "until",
    "xid",
];

/// Whether the two flags cannot be given together.
fn exclusive(command: &Command, a: &Arg, b: &Arg) -> bool {
    let conflicts = |a, b: &Arg| command.get_arg_conflicts_with(a).contains(&b);
    let share_a_group = command.get_groups().any(|group| {
        let holds = |arg: &Arg| group.get_args().any(|id| id == arg.get_id());
        holds(a) && holds(b) && !group.clone().is_multiple()
    });
    share_a_group || conflicts(a, b) || conflicts(b, a)
}

impl Setting {
    fn as_flags(&self, name: &str, arg: &Arg) -> Result<Vec<String>, String> {
        if !arg.get_action().takes_values() {
            return Ok(self.as_switch()?.then(|| format!("--{name}")).into_iter().collect());
        }
        if self.values.len() != 1 && !matches!(arg.get_action(), ArgAction::Append) {
            return Err(format!("{} takes one value, not a list", self.source));
        }
        // Tried alone, so that an error can name the place where the value was set.
        let alone = Arg::new("value").long("value").value_parser(arg.get_value_parser().clone());
        let alone =
            alone.ignore_case(arg.is_ignore_case_set()).value_delimiter(arg.get_value_delimiter());
        let as_flag = |value: &str| {
            let check = Command::new("").no_binary_name(true).arg(alone.clone());
            let Err(error) = check.try_get_matches_from([format!("--value={value}")]) else {
                return Ok(format!("--{name}={value}"));
            };
            let choices = arg.get_possible_values();
            let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
            let why = std::error::Error::source(&error).map_or_else(
                || format!("it must be one of {}", choices.join(", ")),
                ToString::to_string,
            );
            Err(format!("{} has an invalid value: {why}", self.source))
        };
        // A variable has no other way to name two files.
        let is_list = spellings::takes_path(arg) && matches!(arg.get_action(), ArgAction::Append);
        let values = self.values.iter().flat_map(|value| match is_list {
            true if !value.contains("AGE-SECRET-KEY-") => value.lines().collect(),
            _ => vec![value.as_str()],
        });
        values.map(as_flag).collect()
    }

    fn as_switch(&self) -> Result<bool, String> {
        match self.values.concat().trim().to_lowercase().as_str() {
            "true" | "1" | "yes" | "on" => Ok(true),
            "false" | "0" | "no" | "off" => Ok(false),
            _ => Err(format!("{} must be true or false", self.source)),
        }
    }
}

fn read_variables(known: &BTreeSet<&str>) -> Result<Layer, String> {
    let mut layer = Layer::new();
    for (source, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let source = source.to_string_lossy().into_owned();
        let Some(name) = source.strip_prefix(VARIABLE_PREFIX).map(flag_name) else { continue };
        if proper_variable(&source).is_some() {
            continue;
        }
        if known.contains(name.as_str()) {
            let value = value.into_string().map_err(|_| format!("{source} is not UTF-8"))?;
            // A value that came from a file often ends with its newline.
            let values = vec![value.trim_end_matches(['\r', '\n']).into()];
            layer.insert(name, Setting { values, source });
        } else if let Some(meant) = nearest(&name, known).filter(|meant| is_typo(&name, meant)) {
            // Only near misses are refused: Kubernetes sets ARCHIVER_PORT for a Service so named.
            return Err(format!("unknown variable {source}; did you mean {}?", variable(meant)));
        }
    }
    Ok(layer)
}

fn read_file(path: &Path, known: &BTreeSet<&str>) -> Result<Layer, String> {
    let path = &paths::interpret(path).map_err(|why| format!("the config file's path {why}"))?;
    let file = path.display();
    let text = text::read_small_file(path).map_err(|why| format!("cannot read {file}: {why}"))?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        // The line itself is not shown, since it may hold a secret.
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))];
        let line = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
        format!("{file} is not valid TOML at line {line}: {}", error.message())
    })?;
    let mut layer = Layer::new();
    for (key, value) in table {
        let (name, source) = (flag_name(&key), format!("`{key}` in {file}"));
        if !known.contains(name.as_str()) || name == "config" {
            let others = known.iter().copied().filter(|name| *name != "config").collect();
            let meant = nearest(&name, &others).unwrap_or_default();
            return Err(format!("unknown key {source}; the nearest is `{meant}`"));
        }
        let items = match value {
            toml::Value::Array(items) => items,
            single => vec![single],
        };
        let as_text = |item| match item {
            toml::Value::String(text) => Ok(text),
            toml::Value::Table(_) | toml::Value::Array(_) => {
                Err(format!("{source} must be a plain value: the file has no sections"))
            }
            other => Ok(other.to_string()),
        };
        let values = items.into_iter().map(as_text).collect::<Result<_, _>>()?;
        if let Some(duplicate) = layer.insert(name, Setting { values, source }) {
            return Err(format!("{} is set twice", duplicate.source));
        }
    }
    Ok(layer)
}

fn flag_name(key: &str) -> String {
    let name = key.to_lowercase().replace('_', "-");
    match name.rsplit_once("keep-") {
        Some((prefix, period @ ("hourly" | "daily" | "weekly" | "monthly" | "yearly"))) => {
            format!("{prefix}gfs-{period}")
        }
        _ => name,
    }
}

fn nearest<'a>(name: &str, known: &BTreeSet<&'a str>) -> Option<&'a str> {
    let similarity = |other: &&str| strsim::jaro_winkler(name, other);
    known.iter().copied().max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
}

fn is_typo(name: &str, meant: &str) -> bool {
    strsim::damerau_levenshtein(name, meant) <= if meant.len() > 7 { 2 } else { 1 }
}
