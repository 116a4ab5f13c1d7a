//! Native Postgres and psql as the other side. `.ci/checks.d/native-inside` installs them and runs these.

use serde_json::Value;

use crate::{
    app::{App, CONTENTS, LINES, PGLITE, SHOP, Shop},
    open::serve,
    support::{
        postgres::{Postgres, client},
        *,
    },
};

const REFRESH: &str = "REFRESH MATERIALIZED VIEW shop.best";

fn contents(url: &str) -> String {
    client("psql", &[url, "-XAtq", "-c", CONTENTS]).unwrap()
}

/// As psql prints them.
fn lines(rows: &Value) -> String {
    let line = |row: &Value| {
        format!("{}|{}\n", row["name"].as_str().unwrap(), row["rows"].as_str().unwrap())
    };
    rows.as_array().unwrap().iter().map(line).collect()
}

fn schema(url: &str) -> String {
    let dump = client("pg_dump", &[url, "--schema-only", "--restrict-key=same"]).unwrap();
    // A partition's NOT NULL is named after the partition in our dump, and else after its parent.
    dump.replace("CONSTRAINT events_id_not_null ", "")
        .replace("CONSTRAINT events_day_not_null ", "")
}

#[test]
#[ignore = "needs native Postgres"]
fn a_dump_of_every_line_gives_the_rows_and_the_schema_that_the_apps_own_sql_gives() {
    let server = Postgres::start();
    let own = server.database("own");
    server.load(&own, SHOP);
    // pg_dump shows that these columns are the table's own as well as inherited.
    let expected = schema(&own)
        .replace("CREATE TABLE shop.cats (\n", "CREATE TABLE shop.cats (\n    name text,\n");
    for pglite in LINES {
        let (shop, url) = (Shop::on(pglite), server.database(pglite));
        server.load(&url, &shop.command(&["dump"]).run().ok().stdout);
        let query = shop.command(&["query", "--json", &format!("{REFRESH}; {CONTENTS}")]);
        assert_eq!(contents(&url), lines(&query.run().ok().json()["rows"]), "{pglite}");
        server.load(&url, "DROP TABLE ledger");
        let loaded = schema(&url);
        let differing = loaded.lines().zip(expected.lines()).find(|(a, b)| a != b);
        assert_eq!((differing, loaded.len()), (None, expected.len()), "{pglite}");
        let large = client(
            "psql",
            &[&url, "-XAtc", "SELECT encode(lo_get(oid), 'escape') FROM pg_largeobject_metadata"],
        );
        assert_eq!(large.unwrap(), "large\n");
    }
}

#[test]
#[ignore = "needs native Postgres"]
fn the_dump_of_a_table_loads_alone() {
    let (server, shop) = (Postgres::start(), Shop::on(PGLITE));
    let all = lines(&shop.contents());
    for (table, count) in [("orders", 1), ("shop.events", 2), ("events_old", 1), ("users", 1)] {
        let (url, run) =
            (server.database(table), shop.command(&["dump", "--table", table]).run().ok());
        server.load(&url, &run.stdout);
        let loaded = contents(&url);
        let filled: Vec<_> = loaded.lines().filter(|line| !line.contains("|0 ")).collect();
        assert!(
            filled.len() == count && filled.iter().all(|it| all.contains(it)),
            "{table}: {loaded}"
        );
        if table == "orders" {
            run.says("orders_user_id_fkey on shop.orders is left out");
        }
    }
}

#[test]
#[ignore = "needs native Postgres"]
fn psql_connects_to_the_url_as_printed_and_not_without_the_password() {
    for pglite in LINES {
        let (shop, dir) = (Shop::on(pglite), Bucket::dir());
        let (_server, url) = serve(shop.command(&["open"]), &dir);
        let psql = |url: &str, sql: &str| client("psql", &[url, "-XAtw", "-c", sql]);
        assert_eq!(psql(&url, "SELECT count(*) FROM shop.orders").unwrap(), "150\n", "{pglite}");
        assert!(psql(&url, "SELECT nonsense").unwrap_err().contains("does not exist"), "{pglite}");
        assert!(psql(&url, r"\dt shop.*").unwrap().contains("orders"), "{pglite}");
        let password = url::Url::parse(&url).unwrap().password().unwrap().to_owned();
        assert!(
            psql(&url.replace(&password, ""), "SELECT 1")
                .unwrap_err()
                .contains("no password supplied")
        );
        assert!(
            psql(&url.replace(&password, "guess"), "SELECT 1")
                .unwrap_err()
                .contains("authentication failed")
        );
        if pglite == PGLITE {
            assert!(client("pg_dump", &[&url]).unwrap().contains("u40@x"));
        }
    }
}

#[test]
#[ignore = "needs native Postgres"]
fn psql_runs_an_undo_script_which_brings_back_rows_and_schema() {
    let (server, mut app) = (Postgres::start(), App::start(PGLITE));
    let good = app.write(SHOP);
    let bad = app
        .write("DELETE FROM users WHERE id % 3 = 0; DROP TABLE shop.orders, shop.events CASCADE");
    let (before, after) = (server.database("before"), server.database("after"));
    server.load(&before, &app.command(&["dump", "--seq", &good.seq]).run().ok().stdout);
    server.load(&after, &app.command(&["dump"]).run().ok().stdout);
    assert_ne!(contents(&after), contents(&before));
    server.load(&after, &app.command(&["undo", "--seq", &bad.seq]).run().ok().stdout);
    assert_eq!(contents(&after), contents(&before));
    assert_eq!(schema(&after), schema(&before));
}
