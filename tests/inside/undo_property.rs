//! For random schemas and transactions, the script of `undo` leaves the rows that there would be
//! had the transaction never run. `UNDO_SEED` chooses other cases, and `UNDO_CASES` more of them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{
    app::{App, CONTENTS, PGLITE},
    random::{self, COMMON, Case},
};

/// Its update writes more WAL than zeropg ships as a segment, so zeropg compacts.
const LARGE_TABLE: &str = "CREATE TABLE @.large AS SELECT g AS id, repeat(md5(g::text), 50) AS body FROM generate_series(1, 12000) g;
    ALTER TABLE @.large ADD PRIMARY KEY (id);";
const LARGE_UPDATE: &str = "UPDATE @.large SET body = upper(body);";

#[derive(PartialEq)]
enum Extra {
    Nothing,
    Vectors,
    Gap,
}

#[test]
fn pglite_0_2() {
    check("0.2.17", 2, Extra::Nothing);
}

#[test]
fn pglite_0_3() {
    check("0.3.16", 3, Extra::Nothing);
}

#[test]
fn pglite_0_4_with_vectors() {
    check("0.4.6", 4, Extra::Vectors);
}

#[test]
fn pglite_0_5_across_a_gap() {
    check(PGLITE, 5, Extra::Gap);
}

#[test]
fn pglite_0_6() {
    check("0.6.3", 6, Extra::Nothing);
}

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Each case has two schemas. Only `real` gets the bad transaction, and `twin` is what it should become.
fn check(pglite: &str, line: u64, extra: Extra) {
    let seed = setting("UNDO_SEED", 0);
    let mut rng = fastrand::Rng::with_seed(seed * 10 + line);
    let mut cases: Vec<_> = (0..setting("UNDO_CASES", 16))
        .map(|_| random::case(&mut rng, extra == Extra::Vectors))
        .collect();
    if extra == Extra::Gap {
        cases[0].setup += LARGE_TABLE;
        cases[0].bad += LARGE_UPDATE;
    }
    let all = |schema: &str, part: fn(&Case) -> &String| -> String {
        let in_schema = |(at, case)| part(case).replace('@', &format!("{schema}{at}"));
        cases.iter().enumerate().map(in_schema).collect()
    };
    let both = |part| all("real", part) + &all("twin", part);

    let mut app = App::start(pglite);
    let extension = if extra == Extra::Vectors { "CREATE EXTENSION vector;" } else { "" };
    app.write(&format!("{extension} {COMMON} {}", both(|case| &case.setup)));
    let bad = app.write(&format!(
        "BEGIN; {} SELECT pg_current_xact_id()::text AS xid; COMMIT",
        all("real", |case| &case.bad)
    ));
    assert_eq!(bad.pass["gap"].is_null(), extra != Extra::Gap, "{}", bad.pass);
    app.write(&both(|case| &case.later));
    assert!(differing_cases(&mut app).len() > cases.len() / 2, "too few cases changed anything");

    let change = match extra {
        Extra::Gap => ["undo", "--seq", &bad.seq],
        _ => ["undo", "--xid", bad.rows[0]["xid"].as_str().unwrap()],
    };
    let script = app.command(&change).run().ok().stdout;
    assert!(!script.contains(['\x1b', '\r']), "a value is not escaped");
    for run in 1..=2 {
        let report = app.must("read", &script)["rows"].take();
        if let Some((at, what)) = differing_cases(&mut app).pop_first() {
            let Case { setup, bad, later } = &cases[at];
            panic!(
                "UNDO_SEED={seed}, case {at}, run {run}: {what}\n{setup}\n-- bad\n{bad}\n-- later\n{later}"
            );
        }
        let sum = |field| {
            report.as_array().unwrap().iter().map(|it| it[field].as_u64().unwrap()).sum::<u64>()
        };
        assert_eq!((sum("undone") > 0, sum("changed_since"), sum("in_conflict")), (run == 1, 0, 0));
    }
}

/// The definitions of each table's indexes, constraints, triggers and defaults, without its schema's name.
const PARTS: &str = r"
    SELECT relnamespace::regnamespace || '.parts of ' || relname AS name,
      regexp_replace(string_agg(part, '; ' ORDER BY part), '(real|twin)\d+', '', 'g') AS rows
    FROM pg_class c JOIN (
      SELECT indrelid, pg_get_indexdef(indexrelid) FROM pg_index
      UNION ALL SELECT conrelid, pg_get_constraintdef(oid) FROM pg_constraint WHERE conparentid = 0
      UNION ALL SELECT tgrelid, pg_get_triggerdef(oid) || tgenabled::text FROM pg_trigger WHERE NOT tgisinternal
      UNION ALL SELECT tgrelid, 'internal ' || tgenabled::text FROM pg_trigger WHERE tgisinternal
      UNION ALL SELECT adrelid, pg_get_expr(adbin, adrelid) FROM pg_attrdef) parts(relation, part) ON relation = c.oid
    WHERE relnamespace::regnamespace::text ~ '^(real|twin)' GROUP BY 1";

/// The cases whose two schemas differ, each with a table in which they do.
fn differing_cases(app: &mut App) -> BTreeMap<usize, String> {
    let mut tables = BTreeMap::<String, [Value; 2]>::new();
    for rows in [app.read(CONTENTS), app.read(PARTS)] {
        for row in rows.as_array().unwrap() {
            let (schema, name) = row["name"].as_str().unwrap().split_at(4);
            tables.entry(name.into()).or_default()[usize::from(schema == "twin")] =
                row["rows"].clone();
        }
    }
    let differing = tables.into_iter().filter(|(_, [real, twin])| real != twin);
    let describe = |(name, [real, twin]): (String, [Value; 2])| {
        (name.split('.').next().unwrap().parse().unwrap(), format!("{name} has {real}, not {twin}"))
    };
    differing.map(describe).collect()
}
