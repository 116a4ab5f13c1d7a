//! `archiver query`

use serde_json::json;

use crate::app::{PGLITE, Shop};

const COUNT: &str = "SELECT count(*) AS n FROM shop.orders";

#[test]
fn it_reads_the_latest_state_unless_told_otherwise_and_ignores_the_daemons_settings() {
    let shop = Shop::on(PGLITE);
    let stored = shop.cold.contents();
    let command = shop.command(&["query", "--json", &format!("{COUNT}; DROP SCHEMA shop CASCADE")]);
    let run = command.env("ARCHIVER_SQL", "SELECT false").env("ARCHIVER_PORT", "tcp://x:1").run();
    let report = run.ok().json();
    assert_eq!((&report["columns"], &report["rows"]), (&json!(["n"]), &json!([{"n": 150}])));
    let earlier = shop.command(&["query", "--seq", &shop.seq(0), COUNT]).run().ok();
    assert!(earlier.stdout.starts_with("  n\n200\n(1 row, at commit "), "{earlier}");
    assert_eq!(shop.cold.contents(), stored);
}

#[test]
fn every_row_and_value_arrives_exactly_and_none_drives_the_terminal() {
    let shop = Shop::on(PGLITE);
    let sql = r#"SELECT g AS id, 9007199254740993 AS id, 0.10 AS exact, 'NaN'::float8 AS nan, 0.5::float8 AS half,
        g = 1 AS first, NULL AS nothing, '{"n": 12345678901234567890123}'::jsonb AS doc, E'\uFEFF\x1b[2J\n' AS "a""b"
        FROM generate_series(1, 5000) g"#;
    let run = shop.command(&["query", "--json", sql]).run().ok().prints("12345678901234567890123");
    let mut rows = run.json()["rows"].take();
    assert_eq!(rows.as_array().unwrap().len(), 5000);
    assert!(rows[0]["doc"].take()["n"].is_number());
    let first = json!({"id": 1, "id_2": "9007199254740993", "exact": "0.10", "nan": "NaN", "half": 0.5,
        "first": true, "nothing": null, "doc": null, "a\"b": "\u{FEFF}\x1b[2J\n"});
    assert_eq!(rows[0], first);
    let table = shop.command(&["query", sql]).run().ok().stdout;
    assert_eq!((table.lines().count(), table.contains('\x1b')), (5002, false));
}
