//! A primary that is put back to an earlier commit uses its XIDs, LSNs and numbers a second time.

use serde_json::Value;

use crate::{
    helpers::*,
    support::{peer::Writer, *},
};

/// The primary after each of four commits, which insert 1, 2, 3 and 4 rows.
fn states() -> Vec<fixture::State> {
    fixture::cached("four-inserts", "", |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.last());
        (1..=4).for_each(|rows| capture(writer.sql(&insert(rows))));
    })
}

fn insert(rows: u32) -> String {
    format!("INSERT INTO ledger (amount) SELECT generate_series(1, {rows})")
}

fn followed() -> Bucket {
    let cold = Bucket::dir();
    states().iter().for_each(|state| keep_up(&state.bucket(), &cold));
    cold
}

/// The primary goes back to its first insert, and then inserts 10, 20 and 30 rows.
pub fn rolled_back() -> Bucket {
    let build = |cold: &Bucket, capture: &mut dyn FnMut(_)| {
        cold.mirror(&followed());
        let primary = states()[1].copy();
        follow(&primary, cold).run().ok().says("rolled back");
        let mut writer = Writer::open(&primary);
        for rows in [10, 20, 30] {
            writer.sql(&insert(rows));
            keep_up(&primary, cold);
        }
        capture(writer.last());
    };
    fixture::cached("rolled-back", &states()[4].commit.committed_at, build)[0].copy()
}

/// How many rows each transaction inserted, with a `!` if it was lost.
fn inserts(command: Archiver) -> String {
    let show = |it: &Value| {
        format!(
            "{}{}",
            it["tables"][0]["inserted"],
            if it["rolledBack"] == true { "!" } else { "" }
        )
    };
    transactions(command).iter().map(show).collect::<Vec<_>>().join(" ")
}

#[test]
fn lost_transactions_are_marked_and_a_later_one_can_be_undone() {
    let cold = rolled_back();
    assert_eq!(inserts(history(&cold)), "1 2! 3! 4! 10 20 30");
    let until = &states()[2].commit.committed_at;
    assert_eq!(inserts(history(&cold).args(["--until", until])), "1 2!");
    history(&cold).run().ok().prints("(lost in a rollback of the primary) ledger: 2 inserted");

    let xid = transactions(history(&cold))[5]["xid"].to_string();
    let undo = format!("archiver undo --secondary {} --xid {xid}", cold.url());
    let hints = offered(&undo, &cold).run().fails(2).says("more than one transaction").hints();
    let chosen = format!("archiver {}", hints[1].join(" "));
    offered(&chosen, &cold).run().ok().says("remove 20 inserted rows");
}

#[test]
fn a_transaction_that_the_primary_got_again_is_listed_once_and_can_be_undone() {
    let (states, cold) = (states(), followed());
    follow(&states[1].bucket(), &cold).run().ok().says("rolled back");
    assert_eq!(inserts(history(&cold)), "1 2! 3! 4!");
    keep_up(&states[3].bucket(), &cold);
    assert_eq!(inserts(history(&cold)), "1 4! 2 3");
    keep_up(&states[4].bucket(), &cold);
    assert_eq!(inserts(history(&cold)), "1 2 3 4");

    let xid = &transactions(history(&cold))[2]["xid"];
    let undo = format!("archiver undo --secondary {} --xid {xid}", cold.url());
    offered(&undo, &cold).run().ok().says("remove 3 inserted rows");
}

#[test]
fn a_rollback_that_the_follower_missed_shows_in_the_next_base_or_backup() {
    let (cold, primary) = (followed(), states()[2].copy());
    let mut writer = Writer::open(&primary);
    writer.sql(&insert(50));
    let unfollowed = followed();
    backup(&primary, &unfollowed).run().outcome("created");
    assert_eq!(inserts(history(&unfollowed)), "1 2 3! 4!");

    (0..2).for_each(|_| drop(writer.sql(&insert(50))));
    follow(&primary, &cold).run().ok().says("gap");
    assert_eq!(inserts(history(&cold)), "1 2 3! 4!");
}
