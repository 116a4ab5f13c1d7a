//! The manual is true to the product: its command reference, its flags and its links.

mod support;

use std::{collections::BTreeMap, env, fs, path::PathBuf};

use support::{datadir::walk, tools::repo_path, *};

const INTRODUCTION: &str = "\
# Commands

Generated from `--help`: `UPDATE_DOCS=1 cargo test --test manual` writes it again. Every setting is also a
[variable and a key of the config file](reference.md#settings).
";

fn help(command: &[&str]) -> String {
    archiver(command).arg("-h").run().ok().stdout
}

fn commands() -> Vec<String> {
    let help = help(&[]);
    let listed = help.split("\n\n").find_map(|part| part.strip_prefix("Commands:\n")).unwrap();
    let names = listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| !["", "help"].contains(name)).map(String::from).collect()
}

/// Each command's help. A group of flags that an earlier command has too is named, not repeated.
fn reference() -> String {
    let mut text = format!("{INTRODUCTION}\n```text\n{}```\n", help(&[]));
    let mut shown = BTreeMap::new();
    for command in commands() {
        let mut shorten = |part: &str| match part.split_once(":\n") {
            Some((title, flags)) if flags.lines().count() > 1 => {
                let first = shown.entry(part.to_owned()).or_insert_with(|| command.clone());
                if *first == command { part.into() } else { format!("{title}: as for {first}") }
            }
            _ => part.to_owned(),
        };
        let help = help(&[&command]);
        let parts: Vec<_> = help.trim_end().split("\n\n").map(&mut shorten).collect();
        text += &format!("\n## {command}\n\n```text\n{}\n```\n", parts.join("\n\n"));
    }
    text
}

fn pages() -> Vec<(PathBuf, String)> {
    let docs = repo_path("docs");
    let pages = walk(&docs).into_iter().filter(|name| name.ends_with(".md"));
    let others = ["README.md", "CONTRIBUTING.md", "examples/README.md"].map(repo_path);
    let read = |path: PathBuf| (path.clone(), fs::read_to_string(path).unwrap());
    pages.map(|name| docs.join(name)).chain(others).map(read).collect()
}

#[test]
fn the_command_reference_is_what_help_prints() {
    let (path, wanted) = (repo_path("docs/commands.md"), reference());
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &wanted).unwrap();
    }
    let is_current = fs::read_to_string(path).unwrap() == wanted;
    assert!(is_current, "run UPDATE_DOCS=1 cargo test --test manual");
}

#[test]
fn every_flag_in_an_example_belongs_to_its_command() {
    let helps: BTreeMap<_, _> =
        commands().into_iter().map(|it| (it.clone(), help(&[&it]))).collect();
    let mut checked = 0;
    for (path, text) in pages() {
        for line in text.replace("\\\n", " ").lines() {
            let Some(line) = line.trim_start_matches([' ', '$']).strip_prefix("archiver ") else {
                continue;
            };
            let mut words = line.split_whitespace().take_while(|word| !["|", "#"].contains(word));
            let Some(help) = words.next().and_then(|command| helps.get(command)) else { continue };
            for flag in words.filter(|word| word.starts_with("--")) {
                let flag = flag.split('=').next().unwrap();
                let is_known = help.split_whitespace().any(|word| word == flag);
                assert!(is_known, "{}: {flag} in `archiver {line}`", path.display());
                checked += 1;
            }
        }
    }
    assert!(checked > 100, "only {checked} flags were found");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
        String::from_iter(kept).trim().to_lowercase().replace(' ', "-")
    };
    let mut broken = Vec::new();
    for (path, text) in pages() {
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                let page = fs::read_to_string(&target).unwrap();
                page.lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            if !target.exists() || !wanted.is_empty() && !has_heading() {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
