//! `--before XID` gives the state just before that transaction, or says why it cannot.

use serde_json::json;

use crate::{
    scenario::*,
    support::{fixture::State, peer::Writer, *},
};

/// Each row's memo names its place, and its `xmin` is the XID that wrote it.
fn transactions() -> Vec<State> {
    let row = |memo: &str| format!("INSERT INTO ledger (amount, memo) VALUES (1, '{memo}');");
    fixture::cached("before", include_str!("before.rs"), |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.last());
        capture(writer.sql(&row("a")));
        capture(writer.sql(&format!(
            "BEGIN; {} COMMIT; BEGIN; {} ROLLBACK; BEGIN; {} SAVEPOINT s; {} COMMIT;",
            row("b"),
            row("never"),
            row("c"),
            row("d")
        )));
    })
}

/// The memos at a target, and the XID of each.
fn rows(cold: &Bucket, flag: &str, target: impl ToString) -> (String, Vec<u64>) {
    let datadir = Datadir::new();
    restore(cold, &datadir).args([flag, &target.to_string()]).run().ok();
    let sql = "SELECT memo, xmin::text::int AS xid FROM ledger WHERE length(memo) = 1 ORDER BY 1";
    let rows = peer::query(datadir.path(), sql);
    let row = |it: &serde_json::Value| {
        (it["memo"].as_str().unwrap().to_owned(), it["xid"].as_u64().unwrap())
    };
    rows.as_array().unwrap().iter().map(row).unzip()
}

#[test]
fn it_stops_between_transactions_and_refuses_an_xid_that_names_none_or_two() {
    let states = transactions();
    let cold = followed(&states);
    let (all, xids) = rows(&cold, "--seq", "latest");
    let [a, b, c, savepoint] = xids[..] else { panic!("{all}") };
    assert_eq!(rows(&cold, "--before", c).0, "ab");

    let next = |xid| plan(&cold, "--before", xid).run().ok().json()["next"].take();
    assert_eq!(rows(&cold, "--to-lsn", next(b)["lsn"].as_str().unwrap()).0, "ab");
    assert_eq!(next(savepoint), next(c));
    plan(&cold, "--before", savepoint).run().ok().says(&format!("savepoint in transaction {c}"));
    let first = plan(&cold, "--before", a).run().ok().json();
    assert_eq!(first["stoppedAt"]["commitSeq"], json!(states[0].commit.seq));

    plan(&cold, "--before", b + 1).run().fails(1).says("rolled back");
    plan(&cold, "--before", c + 100).run().fails(1).says("archiver history");
    plan(&cold, "--before", "x").run().fails(2);

    // A later base holds the transaction, and must not be used.
    let later = backup(&states[2].bucket(), &cold).run().outcome("created");
    assert_ne!(plan(&cold, "--before", c).run().ok().json()["backup"], later);

    let rolled_back = Bucket::dir();
    rolled_back.mirror(&states[1].bucket());
    archive_wal(&rolled_back, &cold).run().ok().says("rolled back");
    let mut writer = Writer::open(&rolled_back);
    writer.sql("INSERT INTO ledger (amount, memo) VALUES (2, 'e')");
    archive_wal(&rolled_back, &cold).run().ok();
    writer.sql("INSERT INTO ledger (amount, memo) VALUES (2, 'f')");
    writer.sql("INSERT INTO ledger (amount, memo) VALUES (2, 'g')");
    archive_wal(&rolled_back, &cold).run().ok();
    plan(&cold, "--before", c).run().fails(2).says("used it again").says("--to-time");
    plan(&cold, "--before", a).run().ok();
}
