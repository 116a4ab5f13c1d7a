//! Runs the commands of docs/recovery.md as they are printed.

use std::{env, fs, path::Path, process::Command};

use crate::{
    helpers::*,
    runbook_text::*,
    support::{fixture::State, peer::Writer, tools::tool, *},
};

/// An operator's shell, in a directory of its own, with `$NEW` at `seed`.
struct Operator {
    dir: Bucket,
    cold: Bucket,
}

impl Operator {
    fn new(cold: &Bucket) -> Operator {
        Operator { dir: Bucket::dir(), cold: cold.clone() }
    }

    #[track_caller]
    fn follows(&self, heading: &str, variables: &[(&str, &str)]) {
        let (_, script) = sections().find(|(name, _)| *name == heading).unwrap();
        let script = match heading {
            WIPED => with_first_hint(&script),
            // The first command must leave the choice for a replaced database to the operator.
            LOST_FLEET => {
                let (first, rest) = script.split_once('\n').unwrap();
                format!("code=0; {first} || code=$?\ntest $code = 2\n{rest}")
            }
            _ => script,
        };
        let programs = match heading {
            NO_ARCHIVER => tool("age"),
            _ => env!("CARGO_BIN_EXE_archiver").into(),
        };
        let path =
            format!("{}:{}", programs.parent().unwrap().display(), env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell.args(["-euc", &script]).current_dir(self.dir.url()).env_clear().env("PATH", path);
        shell.env("TMPDIR", self.dir.url()).env("ARCHIVER_ENGINE_DIR", engine_dir());
        shell.env("COLD", self.cold.url()).env("NEW", "seed").envs(variables.iter().copied());
        output_of(&mut shell);
    }

    /// zeropg opens the new primary, finds the rows of `state`, and commits.
    #[track_caller]
    fn has_recovered(&self, state: &State, usual_settings: &[(&str, &str)]) {
        let mut writer = Writer::open(&Bucket::at(self.dir.path("seed")));
        assert_eq!(writer.last().digest, state.commit.digest);
        let commit = writer.commit();
        writer.close();
        self.follows(AFTERWARDS, usual_settings);
        let newest = self.cold.entries().pop().unwrap();
        assert!(newest["committedAt"] == *commit.committed_at && newest["verifiedAt"].is_string());
    }
}

/// A backup of the first commit, and the WAL from there to the commit that is returned.
fn followed() -> (Bucket, State) {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for state in &history[..4] {
        archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
    }
    (cold, history[3].clone())
}

#[test]
fn every_section_with_commands_is_tested() {
    let with_commands = sections().filter(|(_, script)| !script.is_empty());
    let headings: Vec<_> = with_commands.map(|(heading, _)| heading).collect();
    assert_eq!(headings, [WIPED, LOST_FLEET, LOST_SNAPSHOT, LOST_INDEX, NO_ARCHIVER, AFTERWARDS]);
}

#[test]
fn it_recovers_from_a_wipe_whether_or_not_a_new_database_was_backed_up() {
    for has_restarted in [false, true] {
        let (cold, state) = followed();
        if has_restarted {
            let fresh = fixture::second_generation().bucket();
            backup(&fresh, &cold).args(["--keep-last", "1"]).run().outcome("created");
        }
        let operator = Operator::new(&cold);
        operator.follows(WIPED, &[]);
        operator.has_recovered(&state, &[]);
    }
}

#[test]
fn it_recovers_a_fleet_of_which_one_app_has_started_afresh() {
    let (cold, state) = (Bucket::dir(), fixture::small());
    let fresh = fixture::second_generation();
    for (name, state) in [("quiet", &state), ("restarted", &state), ("restarted", &fresh)] {
        backup(&state.bucket(), &Bucket::at(cold.path(name))).run().outcome("created");
    }
    let operator = Operator::new(&cold);
    operator.follows(LOST_FLEET, &[]);
    let writer = Writer::open(&Bucket::at(operator.dir.path("seed/restarted")));
    assert_eq!(writer.last().digest, state.commit.digest);
}

#[test]
fn it_recovers_from_a_lost_snapshot() {
    let ((cold, state), primary) = (followed(), fixture::history()[5].copy());
    primary.delete(&primary.snapshot_key());
    backup(&primary, &cold).run().fails(3).says("missing");
    let operator = Operator::new(&cold);
    operator.follows(LOST_SNAPSHOT, &[]);
    operator.has_recovered(&state, &[]);
}

#[test]
fn it_recovers_from_a_lost_index() {
    let (cold, state) = followed();
    let keys = index::keys_of(&cold.entries());
    cold.delete(INDEX);
    list(&cold).run().says("repair-index");
    let operator = Operator::new(&cold);
    operator.follows(LOST_INDEX, &[]);
    assert_eq!(index::keys_of(&cold.entries()), keys);
    operator.has_recovered(&state, &[]);
}

#[test]
fn it_recovers_with_stock_tools_alone() {
    let (state, cold, pair) = (fixture::small(), Bucket::dir(), Key::new());
    let entry = backup(&state.bucket(), &cold).args(pair.encrypt_to()).run().outcome("created");
    let (operator, name) = (Operator::new(&cold), Path::new(key(&entry)).file_name().unwrap());
    let name = name.to_str().unwrap();
    operator.dir.put(name, cold.get(key(&entry)));
    operator.dir.put("key.txt", fs::read(&pair.file).unwrap());
    operator.follows(NO_ARCHIVER, &[("ARCHIVE", name)]);
    operator.has_recovered(&state, &[("ARCHIVER_ENCRYPT_TO", &pair.public)]);
}
