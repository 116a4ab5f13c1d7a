//! `history` agrees with Postgres's own reader of the WAL, on a random workload.

use std::{
    collections::{BTreeMap, HashMap},
    process::Command,
};

use crate::{
    helpers::*,
    support::{peer::Writer, tools::tool, *},
};

/// The rows inserted, updated and deleted, by table.
type Counts = BTreeMap<String, [u64; 3]>;

const TABLES: [&str; 3] = ["a", "b", "c"];

fn statement(rng: &mut fastrand::Rng) -> String {
    let (table, low) = (TABLES[rng.usize(..3)], rng.u32(..400));
    let high = low + rng.u32(..60);
    let body =
        ["'short'", "(SELECT string_agg(md5(random()::text), '') FROM generate_series(1, 200))"];
    let body = body[usize::from(rng.u8(..6) == 0)];
    let insert =
        format!("INSERT INTO {table} SELECT g, {body} FROM generate_series({low}, {high}) g");
    let rows = format!("WHERE id BETWEEN {low} AND {high}");
    match rng.u8(..7) {
        0 => format!("{insert} ON CONFLICT DO NOTHING;"),
        1 => format!("{insert} ON CONFLICT (id) DO UPDATE SET body = excluded.body;"),
        2 => format!("UPDATE {table} SET body = {body} {rows};"),
        3 => format!("DELETE FROM {table} {rows};"),
        4 => format!(
            "DELETE FROM {table} {rows}; COPY (SELECT generate_series({low}, {high})) TO '/tmp/ids';
             COPY {table} (id) FROM '/tmp/ids';"
        ),
        5 => format!("SAVEPOINT s; {} {} RELEASE s;", statement(rng), statement(rng)),
        _ => format!("SAVEPOINT s; {} ROLLBACK TO s; RELEASE s;", statement(rng)),
    }
}

fn transaction(rng: &mut fastrand::Rng) -> String {
    let statements: String = (0..rng.u8(1..5)).map(|_| statement(rng)).collect();
    format!("BEGIN; {statements} {};", if rng.u8(..5) == 0 { "ROLLBACK" } else { "COMMIT" })
}

/// Each committed transaction that changed one of the `tables`, which are by file number.
fn read_dump(dump: &str, tables: &HashMap<String, String>) -> Vec<(u64, String, Counts)> {
    let (mut open, mut committed) = (HashMap::<&str, Vec<_>>::new(), Vec::new());
    for line in dump.lines() {
        let after = |label| line.split_once(label).map(|(_, rest)| rest.trim_start());
        let word = |label| after(label).and_then(|rest| rest.split([' ', ',', '+']).next());
        let (xid, kind) = (word("tx:").unwrap(), word("desc:").unwrap());
        if kind == "COMMIT" {
            let savepoints = after("subxacts:").unwrap_or_default().split(';').next().unwrap();
            let mut counts = Counts::new();
            for part in savepoints.split_whitespace().chain([xid]) {
                for (table, column, rows) in open.remove(part).unwrap_or_default() {
                    let row: &mut [u64; 3] = counts.entry(table).or_default();
                    row[column as usize] += rows;
                }
            }
            let time = after("COMMIT").unwrap()[..23].replace(' ', "T") + "Z";
            committed.extend((!counts.is_empty()).then(|| (xid.parse().unwrap(), time, counts)));
        }
        let (column, rows) = match (word("rmgr:").unwrap(), kind) {
            ("Heap", "INSERT") => (0_u8, 1),
            ("Heap2", "MULTI_INSERT") => (0, word("ntuples:").unwrap().parse().unwrap()),
            ("Heap", "UPDATE" | "HOT_UPDATE") => (1, 1),
            ("Heap", "DELETE") => (2, 1),
            _ => continue,
        };
        let file = word("blkref #0: rel").unwrap().rsplit('/').next().unwrap();
        open.entry(xid).or_default().extend(tables.get(file).map(|it| (it.clone(), column, rows)));
    }
    committed
}

#[test]
#[ignore = "needs native Postgres"]
fn it_agrees_with_pg_waldump_across_compactions_and_restarts() {
    let (primary, cold, rng) = (Bucket::dir(), Bucket::dir(), &mut fastrand::Rng::with_seed(13));
    let mut writer = Writer::open(&primary);
    writer.sql(
        &TABLES.map(|it| format!("CREATE TABLE {it} (id int PRIMARY KEY, body text);")).concat(),
    );
    for commit in 1..=30 {
        keep_up(&primary, &cold);
        match commit % 12 {
            4 => drop(writer.compact()),
            8 => {
                writer.close();
                writer = Writer::open(&primary);
                writer.commit();
            }
            _ => drop(writer.sql(&(0..8).map(|_| transaction(rng)).collect::<String>())),
        }
    }
    keep_up(&primary, &cold);

    let datadir = Datadir::new();
    let report = restore(&cold, &datadir).arg("--latest").run().ok().json();
    let dump = Command::new(tool("postgres").join("bin/pg_waldump"))
        .env("TZ", "UTC")
        .args(["--path".as_ref(), datadir.path().join("pg_wal").as_os_str()])
        .args(["--start", report["backup"]["endLsn"].as_str().unwrap()])
        .args(["--end", report["stoppedAt"]["lsn"].as_str().unwrap()])
        .output()
        .unwrap();
    assert!(dump.status.success(), "{}", String::from_utf8_lossy(&dump.stderr));
    let files =
        "SELECT json_object_agg(pg_relation_filenode(tablename::regclass), tablename) AS files
                 FROM (SELECT tablename::text FROM pg_tables WHERE schemaname = 'public') t";
    let files =
        serde_json::from_value(peer::query(datadir.path(), files)[0]["files"].take()).unwrap();
    let expected = read_dump(&String::from_utf8_lossy(&dump.stdout), &files);
    assert!(expected.len() > 100, "only {} transactions", expected.len());

    let ours = transactions(history(&cold)).into_iter().map(|it| {
        let counts = it["tables"].as_array().unwrap().iter().map(|table| {
            let rows = ["inserted", "updated", "deleted"].map(|kind| table[kind].as_u64().unwrap());
            (table["name"].as_str().unwrap().to_owned(), rows)
        });
        (it["xid"].as_u64().unwrap(), it["time"].as_str().unwrap().to_owned(), counts.collect())
    });
    assert_eq!(ours.collect::<Vec<(_, _, Counts)>>(), expected);
}
