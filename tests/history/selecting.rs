//! The flags that choose transactions, and what `history` says when it cannot answer.

use crate::{
    helpers::*,
    statements::scenario,
    support::{tools::repo_path, *},
};

#[test]
fn destructive_keeps_what_may_have_destroyed_data() {
    let run = history(&scenario().bucket()).arg("--destructive").run().ok();
    let rows: Vec<_> = changes(&run).into_iter().filter(|it| !it.starts_with("ledger:")).collect();
    let expected = [
        "users: 1000 updated",
        "users: 900 deleted; shop.orders: 180 deleted",
        "users: 1 deleted",
        "users: 700 deleted",
        "shop.orders: truncated, 3 inserted",
        "people: column body dropped",
        "people: rewritten, column age converted",
        "people: rewritten, column age converted",
        "people: rewritten, column age converted",
        "store.orders: 1 deleted",
        "shop.log_a (of shop.log): 1 deleted; shop.log_b (of shop.log): 1 inserted",
        "shop.log_a (of shop.log): dropped",
        "shop.orders: 1 deleted, dropped; shop.orders: created, 1 inserted",
    ];
    assert_eq!(rows, expected);
    let others = transactions(history(&scenario().bucket())).len() - changes(&run).len();
    assert!(!run.stderr.contains("Nothing is known"), "{run}");
    run.says(&format!(" {others} other transactions are not shown"));
}

#[test]
fn a_table_is_found_by_any_name_that_it_had_and_by_its_parent() {
    let cold = scenario().bucket();
    let of = |name| changes(&history(&cold).args(["--table", name]).run().ok());
    let people = of("people");
    assert_eq!(people, of("public.users"));
    assert!(people[0].starts_with("users: 1000 inserted"), "{people:?}");
    assert_eq!(people.last().unwrap(), "people: rewritten, column age converted");
    assert_eq!((of("log").len(), of("shop.log_b").len()), (4, 3));
    assert_eq!(of("shop.orders").len(), 5);
    history(&cold).args(["--table", "peple"]).run().fails(1).says("the nearest name is people");
    history(&cold).args(["--table", "ordrs"]).run().fails(1).says("is shop.orders");
    history(&cold).args(["--table", "ages"]).run().fails(1).says("ages is a materialized view");
}

#[test]
fn a_period_includes_both_of_its_ends() {
    let cold = scenario().bucket();
    let all = transactions(history(&cold));
    let [since, until] = [1, 3].map(|at| all[at]["time"].as_str().unwrap());
    assert_eq!(transactions(history(&cold).args(["--since", since, "--until", until])), all[1..=3]);
    history(&cold).args(["--since", until, "--until", since]).run().fails(2);
    history(&cold).args(["--until", "2001-01-01T00:00:00Z"]).run().ok().prints("No transactions");
    history(&cold).args(["--generation", "other"]).run().fails(1).says("no generation other");
    history(&Bucket::dir()).run().fails(1).says("no backups");
}

#[test]
fn an_encrypted_store_reads_the_same_with_its_key_and_is_not_changed() {
    let identity = repo_path("tests/formats/identity.txt");
    let text = std::fs::read_to_string(&identity).unwrap();
    let recipient = text.split_whitespace().find(|word| word.starts_with("age1")).unwrap();
    let (plain, sealed) = (Bucket::dir(), Bucket::dir());
    for state in fixture::history() {
        keep_up(&state.bucket(), &plain);
        follow(&state.bucket(), &sealed).args(["--encrypt-to", recipient]).run().ok();
    }
    let (expected, keys) = (transactions(history(&plain)), sealed.keys());
    assert_eq!(transactions(history(&sealed).arg("--identity").arg(&identity)), expected);
    assert_eq!(sealed.keys(), keys);
    history(&sealed).run().fails(1).says("--identity");

    let last = expected.last().unwrap();
    assert_eq!(last["tables"][0]["dropped"], true);
    let before = || archiver(["restore", "--dry-run", "--before", &last["xid"].to_string()]);
    before().secondary(&sealed).arg("--identity").arg(&identity).run().ok();
    before().secondary(&sealed).run().fails(1).says("--identity");
}

#[test]
fn a_full_scratch_disk_is_named_and_nothing_is_left() {
    const MANY: &str = "DO $$ BEGIN FOR i IN 1..10000 LOOP INSERT INTO ledger (amount) VALUES (i); COMMIT; END LOOP; END $$";
    let states = fixture::cached("many-transactions", MANY, |bucket, capture| {
        let mut writer = peer::Writer::open(bucket);
        capture(writer.last());
        capture(writer.sql(MANY));
    });
    let (cold, dir) = (Bucket::dir(), Bucket::dir());
    states.iter().for_each(|state| keep_up(&state.bucket(), &cold));
    let command =
        history(&cold).args(["--scratch-dir", dir.url(), "--html"]).arg(dir.path("page.html"));
    command.fails_on_full_disk(&dir.path(""), 1).says("--scratch-dir");
    assert_eq!(std::fs::read_dir(dir.url()).unwrap().count(), 0);
}
