//! What the archive does not show is never passed over in silence.

use serde_json::{Value, json};

use crate::{
    helpers::*,
    support::{peer::Writer, wal::chunk_key, *},
};

/// More WAL than the one file that a snapshot keeps.
const LARGE_WRITE: &str = "
    SELECT pg_logical_emit_message(true, 'filler', repeat(md5(g::text), 32768))
    FROM generate_series(1, 17) g;
    DELETE FROM ledger";

fn followed() -> Bucket {
    let cold = Bucket::dir();
    fixture::history().iter().for_each(|state| keep_up(&state.bucket(), &cold));
    cold
}

#[test]
fn a_gap_is_a_row_with_its_command_and_a_transaction_across_it_is_marked() {
    let (primary, cold) = (Bucket::dir(), Bucket::dir());
    let mut writer = Writer::open(&primary);
    keep_up(&primary, &cold);
    writer.sql("INSERT INTO ledger (amount) VALUES (1)");
    keep_up(&primary, &cold);
    let snapshot = writer.compact_after(LARGE_WRITE);
    follow(&primary, &cold).run().ok().says("gap");
    writer.sql("INSERT INTO ledger (amount) VALUES (2), (3)");
    keep_up(&primary, &cold);

    let rows = changes(&history(&cold).run().ok());
    let [first, gap, undo, last] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!([first, last], ["ledger: 1 inserted", "ledger: 2 inserted"]);
    assert!(gap.starts_with(&format!("commit {} cannot be shown", snapshot.seq)), "{gap}");
    assert!(undo.starts_with("archiver undo --secondary "), "{undo}");
    assert!(undo.ends_with(&format!(" --seq {}", snapshot.seq)), "{undo}");
    let filtered = history(&cold).args(["--destructive", "--table", "ledger"]).run().ok();
    assert_eq!(changes(&filtered), rows[1..3]);
    let gaps = history(&cold).arg("--json").run().ok().json()["gaps"].take();
    assert_eq!((&gaps[0]["commitSeq"], &gaps[0]["undo"]), (&json!(snapshot.seq), &json!(undo)));

    writer.compact_after(&format!("BEGIN; CREATE TABLE late (id int); {LARGE_WRITE}"));
    follow(&primary, &cold).run().ok().says("gap");
    writer.sql("COMMIT");
    writer.sql("INSERT INTO late VALUES (1)");
    keep_up(&primary, &cold);
    let rows = changes(&history(&cold).run().ok());
    let partial = "it began before the archived WAL, and may have done more";
    assert_eq!(rows[rows.len() - 2..], [partial, "late: 1 inserted"]);
}

#[test]
fn backups_without_wal_are_gaps_and_another_database_has_no_undo() {
    let (states, cold) = (fixture::history(), Bucket::dir());
    for state in [&states[0], &states[1], &states[3], &fixture::second_generation()] {
        backup(&state.bucket(), &cold).run();
    }
    let report = history(&cold).arg("--json").run().ok().says("--follow-wal").json();
    assert_eq!(report["transactions"], json!([]));
    let undo = |at: usize| report["gaps"][at]["undo"].as_str().unwrap_or_default();
    assert!(undo(0).contains(&format!("--seq {} --generation", states[1].commit.seq)), "{report}");
    let (since, until) = (&states[1].commit.committed_at, &states[3].commit.committed_at);
    assert!(undo(1).contains(since) && undo(1).contains(until), "{report}");
    assert_eq!((report["gaps"][2].is_object(), &report["gaps"][2]["undo"]), (true, &Value::Null));
}

#[test]
fn damage_is_a_gap_and_exit_3_and_what_came_before_it_is_shown() {
    let cold = followed();
    let all = transactions(history(&cold));
    cold.edit(&chunk_key(4), |bytes| bytes[700] ^= 1);
    let report = history(&cold).arg("--json").run().exits(3).says("chunk 4").json();
    assert_eq!(report["transactions"], json!(all[..2]));
    assert_eq!(report["gaps"][0]["from"]["commitSeq"], all[1]["commitSeq"]);
    assert_eq!(report["gaps"][0]["undo"], Value::Null, "the later state cannot be restored");

    // A backup of the later state leads around the damage.
    backup(&fixture::history()[6].bucket(), &cold).run().outcome("created");
    let report = history(&cold).arg("--json").run().exits(3).json();
    let undo = offered(report["gaps"][0]["undo"].as_str().unwrap(), &cold);
    undo.run().ok().says("create the table public.ledger again");

    let cold = followed();
    cold.edit(key(&cold.entries()[0]), |bytes| bytes[100_000] ^= 1);
    let run = history(&cold).run().exits(3).says("base").prints("gap");
    assert!(!run.stdout.contains("archiver undo"), "{run}");
}

#[test]
fn commits_from_before_the_wal_began_are_gaps_that_an_unknown_table_does_not_hide() {
    let (states, cold) = (fixture::history(), Bucket::dir());
    backup(&states[1].bucket(), &cold).run().ok();
    backup(&states[5].bucket(), &cold).run().ok();
    archiver(["archive-wal"]).primary(&states[6].bucket()).secondary(&cold).run().ok();
    let run = history(&cold).args(["--table", "ledger"]).run().ok().says("in a gap");
    run.prints("commits 3 to 6 cannot be shown").prints("--seq 7");
}
