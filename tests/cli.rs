//! The command line: help, settings and output.

mod support;

use serde_json::Value;
use support::index::{daily, days_ago};
use support::*;

const COMMANDS: [&str; 4] = ["backup-once", "list", "restore", "prune"];

/// A directory that holds `archiver.toml`, and the flag that names it.
fn config(toml: &str) -> (Bucket, String) {
    let dir = Bucket::dir();
    dir.put("archiver.toml", toml);
    let flag = format!("--config={}/archiver.toml", dir.url());
    (dir, flag)
}

#[test]
fn help_names_every_command_and_gives_an_example_of_each() {
    let mut help = archiver(["--help"]).run().ok();
    for command in COMMANDS {
        help = help.prints(command);
        let own = archiver([command, "--help"]).run().ok();
        own.prints("Example").prints(&format!("archiver {command} --"));
    }
    let version = archiver(["--version"]).run().ok();
    version.prints(env!("CARGO_PKG_VERSION"));
}

#[test]
fn completions_and_the_man_page_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let run = archiver(["completions", shell]).run().ok();
        run.prints("backup-once").prints("keep-last");
    }
    let man = archiver(["man"]).run().ok();
    man.prints(".TH").prints("restore");
}

#[test]
fn wrong_usage_is_exit_2_and_names_the_mistake() {
    for (line, named) in [
        ("", "usage"),
        ("bakup-once", "backup-once"),
        ("list", "--secondary"),
        ("list --secondary ftp://cold", "scheme"),
        ("list --secondary s3://", "bucket"),
        ("backup-once --secondary b", "--primary"),
        ("backup-once --primary a --secondary b --method zip", "stream"),
        ("restore --secondary b", "--into"),
        ("restore --secondary b --into file:///c", "--into-primary"),
        ("restore --secondary b --into c --seq 1 --key k", "--key"),
        ("prune --secondary b --keep-last many", "many"),
        ("prune --secondary b --keep-last 1 --dry-run --now soon", "soon"),
    ] {
        archiver(line.split_whitespace()).run().fails(2).says(named);
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file_and_an_empty_variable_is_unset() {
    let cold = index::secondary(&daily(5, days_ago(1)));
    let (_dir, file) = config(&format!("secondary = '{}'\nkeep-last = 3\n", cold.url()));
    let command = || archiver(["prune", "--dry-run", "--json", &file]);
    let kept = |command: Archiver| keys(&command.run().ok().json()["kept"]).len();
    let variable = "ARCHIVER_KEEP_LAST";

    assert_eq!(kept(command()), 3);
    assert_eq!(kept(command().env(variable, "")), 3);
    assert_eq!(kept(command().env(variable, "2")), 2);
    assert_eq!(kept(command().env(variable, "2").arg("--keep-last=4")), 4);
}

#[test]
fn variables_alone_are_enough() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let run = archiver(["backup-once"])
        .env("ARCHIVER_PRIMARY", primary.url())
        .env("ARCHIVER_SECONDARY", format!("file://{}", cold.url()))
        .env("ARCHIVER_JSON", "true")
        .run();
    assert_eq!(cold.entries(), [run.outcome("created")]);
}

#[test]
fn one_file_serves_every_command() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let (_dir, file) = config(&format!(
        "primary = '{}'\nsecondary = '{}'\nmethod = 'datadir'\ngfs-daily = 7\njson = true\n",
        primary.url(),
        cold.url(),
    ));
    let entry = archiver(["backup-once", &file]).run().outcome("created");
    assert_eq!(entry["method"], "datadir");
    let listed = archiver(["list", &file]).run().ok().json();
    assert_eq!(keys(&listed["backups"]), [key(&entry)]);
    let pruned = archiver(["prune", &file]).run().ok().json();
    assert!(index::reasons(&pruned, &entry).contains(&"gfs-daily".into()));
}

#[test]
fn a_mistake_in_the_settings_is_exit_2_and_says_where_it_is() {
    let cold = index::secondary(&daily(3, days_ago(1)));
    for (toml, named) in [
        ("keep-lats = 1", "keep-last"),
        ("keep-last = 'many'", "keep-last"),
        ("keep-last = ", "archiver.toml"),
    ] {
        let (_dir, file) = config(toml);
        prune(&cold).arg(file).run().fails(2).says(named);
    }
    let run = prune(&cold).args(["--config", "missing.toml"]).run();
    run.fails(2).says("missing.toml");
    let run = prune(&cold).env("ARCHIVER_KEEP_LAST", "many").run();
    run.fails(2).says("ARCHIVER_KEEP_LAST");
    assert_eq!(cold.entries().len(), 3);
}

#[test]
fn no_retention_overrides_the_rules_of_the_file() {
    let cold = index::secondary(&daily(3, days_ago(400)));
    let (_dir, file) = config("keep-last = 1");
    let run = backup(&fixture::small().bucket(), &cold).args([&file, "--no-retention"]);
    assert_eq!(run.run().ok().json()["retention"], Value::Null);
    assert_eq!(cold.entries().len(), 4);
}

#[test]
fn tables_show_readable_sizes_and_reasons() {
    let mut entries = daily(2, days_ago(1));
    entries[1]["sizeBytes"] = (5 << 20).into();
    let cold = index::secondary(&entries);
    cold.put(key(&entries[1]), vec![0; 5 << 20]);

    let table = archiver(["list"]).secondary(&cold).run().ok();
    assert!(!table.stdout.contains("5242880") && !table.stdout.contains('\x1b'));
    table.prints(key(&entries[0])).prints("5.2 MB");
    let plan = archiver(["prune", "--dry-run", "--keep-last", "1"]).secondary(&cold);
    plan.run().ok().prints(key(&entries[0])).prints("newest");
}

#[test]
fn logs_go_to_standard_error_as_plain_lines_or_json_or_not_at_all() {
    let log = |args: &[&str]| {
        let cold = Bucket::dir();
        let run = backup(&fixture::small().bucket(), &cold).args(args).run();
        let log = run.stderr.clone();
        run.outcome("created");
        log
    };
    let plain = log(&[]);
    assert!(!plain.is_empty() && !plain.contains(['\x1b', '\r']), "{plain}");

    let json = log(&["--log-format", "json"]);
    assert!(!json.is_empty());
    for line in json.lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string());
    }
    assert_eq!(log(&["-q"]), "");
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let terminal = ["python3", "-c", "import pty, sys; pty.spawn(sys.argv[1:])"];
    let cold = Bucket::dir();
    let run = archiver(["backup-once"]).primary(&fixture::small().bucket()).secondary(&cold);
    run.env("TERM", "xterm")
        .under(terminal)
        .run()
        .ok()
        .prints("%")
        .prints("left")
        .prints("Created");
}

#[test]
fn an_error_is_json_too_when_the_logs_are() {
    let missing = Bucket::at("missing");
    let run = list(&missing).args(["--log-format", "json"]).run();
    let run = run.fails(1).says("missing");
    for line in run.stderr.lines() {
        assert!(serde_json::from_str::<Value>(line).is_ok(), "{run}");
    }
}

#[test]
fn a_reader_that_stops_early_causes_no_error() {
    let cold = index::secondary(&daily(2000, days_ago(1)));
    let head = ["sh", "-c", r#""$@" | head -n 1"#, "sh"];
    let run = list(&cold).under(head).run().ok();
    assert_eq!(run.stderr, "");
}

#[test]
fn paths_with_spaces_and_signs_are_taken_as_they_are() {
    let parent = Bucket::dir();
    let primary = Bucket::at(parent.path("live %41 #1 é"));
    let cold = Bucket::at(parent.path("cold %42 ?x=$HOME"));
    primary.mirror(&fixture::small().bucket());
    let entry = backup(&primary, &cold).run().outcome("created");
    assert_eq!(cold.entries(), [entry]);
    restore(&cold, parent.path("new data")).run().ok();
    assert!(parent.path("new data/PG_VERSION").exists());
}
