//! `undo` and `dump` beside a drill of the same database, and the dump loaded into native Postgres.

use crate::{
    data,
    measure::{COST_COLUMNS, heading, rounds, time_archiver},
    support::{
        fixture::{self, State},
        peer::Writer,
        postgres::{Postgres, client},
        tools::tool,
        *,
    },
};

const BAD_DELETE: &str =
    "DELETE FROM orders WHERE id IN (SELECT g * 190 FROM generate_series(1, 1000) g)";
const ROWS: &str = "SET TimeZone = 'UTC'; SELECT concat_ws(' ', count(*), sum(('x' || left(md5(t::text), 15))::bit(60)::bigint)) AS rows
    FROM (SELECT orders::text FROM orders UNION ALL SELECT ledger::text FROM ledger) all_rows(t)";

pub fn run() {
    measure("50 MB", &data::medium());
    measure("500 MB", &data::large());
}

fn measure(name: &str, source: &State) {
    let states = fixture::cached(
        &format!("bad-delete-{}", source.commit.digest),
        BAD_DELETE,
        |bucket, capture| {
            bucket.mirror(&source.bucket());
            let mut writer = Writer::open(bucket);
            capture(writer.commit());
            capture(writer.sql(BAD_DELETE));
        },
    );
    let (cold, dir) = (Bucket::dir(), Bucket::dir());
    for state in &states {
        archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
    }
    let command = |args: &[&str]| {
        archiver(args).arg("--json").secondary(&cold).arg("--engine-dir").arg(tool("engine"))
    };
    let to_file = |args: &[&str]| command(args).arg("--output").arg(dir.path(args[0]));
    let [drill, undo, dump] = rounds(|| {
        let (undo, report) =
            time_archiver(to_file(&["undo", "--seq", &states[1].commit.seq.to_string()]));
        assert_eq!(report["tables"][0]["deleted"], 1000);
        [
            time_archiver(command(&["drill", "--latest"])).0,
            undo,
            time_archiver(to_file(&["dump"])).0,
        ]
    });

    let server = Postgres::start();
    let url = server.database("loaded");
    server.load_file(&url, &dir.path("dump"));
    let expected = command(&["query", ROWS]).run().ok().json()["rows"][0]["rows"].take();
    assert_eq!(client("psql", &[&url, "-XAtq", "-c", ROWS]).unwrap().trim(), expected);

    let megabytes = dir.path("dump").metadata().unwrap().len() / 1_000_000;
    heading(&format!("{name} | {COST_COLUMNS} | Wall, to drill | Peak, to drill"));
    let dumped = format!("`dump`: {megabytes} MB of SQL, which loads with equal rows");
    for (what, cost) in [("`drill`", drill), ("`undo` of 1,000 rows", undo), (&dumped, dump)] {
        println!(
            "| {what} | {cost} | {:.2} | {:.2} |",
            cost.wall / drill.wall,
            cost.megabytes / drill.megabytes
        );
    }
}
