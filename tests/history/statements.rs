//! `history` says what the statements did, on every line of PGlite.

use serde_json::json;

use crate::{
    helpers::*,
    support::{fixture::State, peer::Writer, *},
};

/// Run before the first backup, whose pages and own WAL are all that tells of these tables.
const SET_UP: &str = "
    CREATE SCHEMA shop;
    CREATE TABLE early (id int PRIMARY KEY, body text);
    ALTER TABLE early RENAME TO users;
    CREATE TABLE shop.orders (id int PRIMARY KEY, owner int REFERENCES users ON DELETE CASCADE);
    COMMIT;
    BEGIN; ALTER TABLE users RENAME TO never; ROLLBACK";

pub const ODD_NAME: &str = "shop.\"</script><b>\"\"x\"\"; \\u{1b}[2J\\n\\u{202e}é\"";

const COMPACT: &str = "-- compact";
const RESTART: &str = "-- restart";
const BACK_UP: &str = "-- back up";

/// Each commit's statements, and the row that each of its transactions must get.
#[rustfmt::skip]
const SCENARIO: &[(&str, &[&str])] = &[
    ("INSERT INTO users SELECT g FROM generate_series(1, 1000) g;
      INSERT INTO shop.orders SELECT g, g * 5 FROM generate_series(1, 200) g",
        &["users: 1000 inserted; shop.orders: 200 inserted"]),
    ("UPDATE users SET body = (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 900) g)
      WHERE id <= 3",
        &["users: 3 updated"]),
    ("UPDATE users SET body = 'all of them'", &["users: 1000 updated"]),
    ("DELETE FROM users WHERE id > 100", &["users: 900 deleted; shop.orders: 180 deleted"]),
    ("BEGIN; DELETE FROM users; ROLLBACK;
      BEGIN; SELECT * FROM users FOR UPDATE; COMMIT;
      BEGIN; INSERT INTO users VALUES (2001);
        SAVEPOINT a; DELETE FROM users; SAVEPOINT b; DROP TABLE shop.orders; RELEASE b; ROLLBACK TO a;
        SAVEPOINT c; INSERT INTO users VALUES (2002); RELEASE c;
        SAVEPOINT d; UPDATE users SET body = 'd' WHERE id = 2002; COMMIT;
      BEGIN; DELETE FROM users WHERE id = 2001; COMMIT",
        &["users: 2 inserted, 1 updated", "users: 1 deleted"]),
    ("DO $$ BEGIN FOR i IN 3001..3200 LOOP
        BEGIN INSERT INTO users VALUES (i); IF i % 2 = 0 THEN RAISE 'no'; END IF;
        EXCEPTION WHEN OTHERS THEN END;
      END LOOP; END $$",
        &["users: 100 inserted"]),
    (COMPACT, &[]),
    ("INSERT INTO users SELECT generate_series(96, 110) ON CONFLICT (id) DO UPDATE SET body = 'again';
      INSERT INTO users SELECT generate_series(108, 112) ON CONFLICT DO NOTHING",
        &["users: 12 inserted, 5 updated"]),
    ("COPY (SELECT generate_series(5001, 5700)) TO '/tmp/ids'; COPY users (id) FROM '/tmp/ids'",
        &["users: 700 inserted"]),
    ("VACUUM FULL users", &["users: rewritten"]),
    ("DELETE FROM users WHERE id > 5000", &["users: 700 deleted"]),
    ("INSERT INTO shop.orders VALUES (900, 1); TRUNCATE shop.orders;
      INSERT INTO shop.orders VALUES (1, 1), (2, 1)",
        &["shop.orders: truncated, 3 inserted"]),
    (RESTART, &[]),
    ("SET wal_compression = pglz; ALTER TABLE users RENAME TO people", &["people: renamed from users"]),
    ("ALTER TABLE people ADD COLUMN age int; ALTER TABLE people ALTER age TYPE bigint;
      INSERT INTO people VALUES (7000)",
        &["people: rewritten, 1 inserted"]),
    ("ALTER TABLE people DROP COLUMN body", &["people: column body dropped"]),
    ("ALTER TABLE people ALTER age TYPE numeric(9, 2)", &["people: rewritten, column age converted"]),
    ("ALTER TABLE people ALTER age TYPE numeric(9, 2) USING 0", &["people: rewritten, column age converted"]),
    ("ALTER TABLE people ALTER age SET STORAGE EXTERNAL, ALTER age SET COMPRESSION pglz", &["(system catalogs only)"]),
    ("ALTER TABLE people ALTER age TYPE numeric(9, 2) USING 1", &["people: rewritten, column age converted"]),
    ("ALTER TABLE people ALTER age TYPE numeric; CREATE MATERIALIZED VIEW ages AS SELECT age FROM people",
        &["(system catalogs only)"]),
    ("DO $$ BEGIN FOR i IN 1..200 LOOP CREATE TEMP TABLE scrap (id int); DROP TABLE scrap; END LOOP; END $$",
        &["(system catalogs only)"]),
    ("CREATE INDEX ON people (age)", &["(system catalogs only)"]),
    ("CREATE TABLE shop.log (at int) PARTITION BY RANGE (at);
      CREATE TABLE shop.log_a PARTITION OF shop.log FOR VALUES FROM (0) TO (10);
      CREATE TABLE shop.log_b PARTITION OF shop.log FOR VALUES FROM (10) TO (20)",
        &["shop.log: created; shop.log_a (of shop.log): created; shop.log_b (of shop.log): created"]),
    ("INSERT INTO shop.log SELECT generate_series(5, 12)",
        &["shop.log_a (of shop.log): 5 inserted; shop.log_b (of shop.log): 3 inserted"]),
    ("VACUUM FULL pg_class", &["(system catalogs only)"]),
    ("VACUUM FULL pg_namespace", &["(system catalogs only)"]),
    ("ALTER SCHEMA shop RENAME TO store; DELETE FROM store.orders WHERE id = 2",
        &["store.orders: 1 deleted"]),
    ("ALTER SCHEMA store RENAME TO shop", &["(system catalogs only)"]),
    (COMPACT, &[]),
    (BACK_UP, &[]),
    ("UPDATE shop.log SET at = 15 WHERE at = 5",
        &["shop.log_a (of shop.log): 1 deleted; shop.log_b (of shop.log): 1 inserted"]),
    ("DROP TABLE shop.log_a", &["shop.log_a (of shop.log): dropped"]),
    ("CREATE TEMP TABLE scrap AS SELECT 1; DROP TABLE scrap;
      CREATE TABLE fresh AS SELECT 1 AS id; TRUNCATE fresh",
        &["fresh: created, truncated, 1 inserted"]),
    ("CREATE TABLE shop.U&\"</script><b>\"\"x\"\"; \\001B[2J\\000A\\202Eé\" AS SELECT 1",
        &["shop.\"</script><b>\"\"x\"\"; \\u{1b}[2J\\n\\u{202e}é\": created, 1 inserted"]),
    ("DELETE FROM shop.orders; DROP TABLE shop.orders; CREATE TABLE shop.orders AS SELECT 1",
        &["shop.orders: 1 deleted, dropped; shop.orders: created, 1 inserted"]),
];

/// The secondary after the scenario, with the last commit.
pub fn scenario_on(label: &str, open: impl Fn(&Bucket) -> Writer) -> State {
    let name = format!("statements-{label}");
    let build = |cold: &Bucket, capture: &mut dyn FnMut(_)| {
        let primary = Bucket::dir();
        let mut writer = open(&primary);
        writer.sql(SET_UP);
        for (sql, _) in SCENARIO {
            keep_up(&primary, cold);
            match *sql {
                COMPACT => drop(writer.compact()),
                BACK_UP => drop(backup(&primary, cold).run().outcome("created")),
                RESTART => {
                    writer.close();
                    writer = open(&primary);
                }
                _ => drop(writer.sql(sql)),
            }
        }
        keep_up(&primary, cold);
        capture(writer.last());
    };
    fixture::cached(&name, include_str!("statements.rs"), build).remove(0)
}

pub fn scenario() -> State {
    scenario_on("default", Writer::open)
}

fn check(state: &State) {
    let cold = state.bucket();
    // A compaction of the peer changes its own table.
    let own = |rows: Vec<String>| {
        Vec::from_iter(rows.into_iter().filter(|it| !it.starts_with("ledger:")))
    };
    let expected = |scenario: &[(&str, &[&str])]| {
        Vec::from_iter(scenario.iter().flat_map(|(_, rows)| *rows).map(ToString::to_string))
    };
    assert_eq!(own(changes(&history(&cold).run().ok())), expected(SCENARIO));

    // From the second backup on, whose catalogs are in other files than at first.
    let later = &SCENARIO[SCENARIO.iter().position(|(sql, _)| *sql == BACK_UP).unwrap()..];
    let all = transactions(history(&cold));
    let since = all[all.len() - expected(later).len()]["time"].as_str().unwrap();
    let copy = state.copy();
    copy.edit(key(&copy.entries()[0]), |bytes| bytes.fill(0));
    assert_eq!(changes(&history(&copy).args(["--since", since]).run().ok()), expected(later));
    assert_eq!(all.last().unwrap()["commitSeq"], state.commit.seq);
}

#[test]
fn postgres_16() {
    check(&scenario_on("0.2", |bucket| Writer::open_on("0.2.17", bucket)));
}

#[test]
fn postgres_17() {
    check(&scenario_on("0.4", |bucket| Writer::open_on("0.4.6", bucket)));
}

#[test]
fn postgres_18() {
    check(&scenario());
}

#[test]
fn postgres_19() {
    check(&scenario_on("0.6", |bucket| Writer::open_on("0.6.3", bucket)));
}

#[test]
fn without_full_page_writes() {
    let open =
        |bucket: &Bucket| Writer::open_with_variable(bucket, "ZEROPG_FULL_PAGE_WRITES", "off");
    check(&scenario_on("no-images", open));
}

#[test]
fn the_json_names_each_table_and_its_xid_restores_the_state_before() {
    let cold = scenario().bucket();
    let all = transactions(history(&cold));
    let deletion = &all[3];
    let table = |schema, name, deleted| json!({"schema": schema, "name": name, "inserted": 0, "updated": 0, "deleted": deleted, "truncated": false, "dropped": false});
    assert_eq!(
        deletion["tables"],
        json!([table("public", "users", 900), table("shop", "orders", 180)])
    );
    assert_eq!(deletion["generation"], cold.entries()[0]["sourceGeneration"]);

    let datadir = Datadir::new();
    let report = restore(&cold, &datadir).args(["--before", &deletion["xid"].to_string()]).run();
    let next = report.ok().json()["next"].take();
    for field in ["time", "lsn", "commitSeq"] {
        assert_eq!(next[field], deletion[field]);
    }
    let rows =
        peer::query(datadir.path(), "SELECT count(*)::int AS n, min(xmin::text) AS xid FROM users");
    assert_eq!(rows, json!([{"n": 1000, "xid": all[2]["xid"].to_string()}]));
}
