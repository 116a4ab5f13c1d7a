//! One database's life, frozen at each commit, and the commands that follow it.

use serde_json::Value;

use crate::support::{fixture::State, peer::Writer, *};

pub const COMPACTION: usize = 3;
pub const NEW_LIFE: usize = 5;
pub const LARGE: usize = 6;
pub const RAGGED: usize = 8;
pub const DROP: usize = 11;
/// A commit whose WAL was gone before anyone could copy it.
pub const LOST: usize = 13;

pub fn scenario() -> Vec<State> {
    let filler = |megabytes: u32| {
        format!(
            "SELECT pg_logical_emit_message(true, 'filler', repeat(md5(g::text), 32768))
             FROM generate_series(1, {megabytes}) g;
             INSERT INTO ledger (amount, memo) VALUES (1, 'after the filler')"
        )
    };
    fixture::cached("scenario", include_str!("scenario.rs"), |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.last());
        capture(writer.commit());
        capture(writer.commit());
        capture(writer.compact());
        capture(writer.commit());
        writer.close();

        let mut writer = Writer::open_with(bucket, &["--lease-ms", "3000"]);
        capture(writer.commit());
        capture(writer.sql(&filler(20)));
        capture(writer.compact());
        let last = writer.commit();
        writer.kill();
        end_past_last_record(bucket);
        capture(last);

        let mut writer = Writer::open(bucket);
        capture(writer.commit());
        capture(writer.compact());
        capture(writer.sql("DROP TABLE ledger"));
        capture(writer.sql("CREATE TABLE ledger (id serial PRIMARY KEY, amount int, memo text)"));
        writer.sql(&filler(20));
        capture(writer.compact());
        capture(writer.commit());
    })
}

/// Adds the header of a record that was never finished, as a dying writer can.
fn end_past_last_record(bucket: &Bucket) {
    let key = bucket.segment_keys().pop().unwrap();
    bucket.edit(&key, |bytes| bytes.extend([70, 0, 0, 0].iter().chain(&[7; 20])));
    bucket.edit_json(MANIFEST, |manifest| {
        let last = manifest["walSegments"].as_array_mut().unwrap().last_mut().unwrap();
        last["endLsn"] = show_lsn(lsn(&last["endLsn"]) + 24).into();
        last["crc32"] = crc32fast::hash(&bucket.get(&key)).into();
    });
}

pub fn lsn(text: &Value) -> u64 {
    u64::from_str_radix(text.as_str().unwrap().strip_prefix("0/").unwrap(), 16).unwrap()
}

pub fn show_lsn(lsn: u64) -> String {
    format!("0/{lsn:X}")
}

pub fn archive_wal(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["archive-wal", "--json"]).primary(primary).secondary(cold)
}

/// One pass at each state, none of which may find a gap.
pub fn follow(states: &[State], cold: &Bucket) {
    for state in states {
        let pass = archive_wal(&state.bucket(), cold).run().ok().json();
        assert_eq!(pass["gap"], Value::Null, "at commit {}", state.commit.seq);
        assert_eq!(pass["archived"]["commitSeq"], state.commit.seq);
    }
}

pub fn followed(states: &[State]) -> Bucket {
    let cold = Bucket::dir();
    follow(states, &cold);
    cold
}

pub fn plan(cold: &Bucket, flag: &str, target: impl ToString) -> Archiver {
    archiver(["restore", "--dry-run", "--json", flag, &target.to_string()]).secondary(cold)
}

/// Restores to a target, boots the result and hashes its rows.
#[track_caller]
pub fn rows_at(cold: &Bucket, flag: &str, target: impl ToString) -> String {
    let datadir = Datadir::new();
    restore(cold, &datadir).args([flag, &target.to_string()]).run().ok();
    datadir.digest()
}

pub fn wal_keys(cold: &Bucket) -> Vec<String> {
    cold.keys().into_iter().filter(|key| key.starts_with("wal/")).collect()
}

/// The first and last commit of each window.
pub fn windows(cold: &Bucket) -> Vec<(u64, u64)> {
    let seq = |point: &Value| point["commitSeq"].as_u64().unwrap();
    let listed = list(cold).run().ok().json();
    listed["windows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (seq(&it["from"]), seq(&it["to"])))
        .collect()
}
