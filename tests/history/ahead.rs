//! zeropg tars a snapshot while the app runs, so a base can hold part of the next transaction.

use crate::{
    helpers::*,
    support::{archive::edit_snapshot, peer::Writer, *},
};

#[test]
fn a_base_that_is_ahead_gives_the_right_names_and_no_state_before_what_it_holds() {
    let states = fixture::cached("renamed", include_str!("ahead.rs"), |bucket, capture| {
        let mut writer = Writer::open(bucket);
        capture(writer.compact_after("INSERT INTO ledger SELECT generate_series(1, 50)"));
        capture(writer.sql("ALTER TABLE ledger RENAME TO books; CREATE TABLE ledger (id int)"));
        capture(writer.sql("DELETE FROM books; INSERT INTO ledger VALUES (1)"));
    });
    let exact = Bucket::dir();
    states.iter().for_each(|state| keep_up(&state.bucket(), &exact));
    let all = transactions(history(&exact));

    // Booting replays the rename into the catalogs' pages.
    let (later, booted, ahead) = (Datadir::new(), Datadir::new(), states[0].copy());
    for datadir in [&later, &booted] {
        restore(&exact, datadir).args(["--before", &all[1]["xid"].to_string()]).run().ok();
    }
    assert_eq!(booted.digest(), states[1].commit.digest);
    edit_snapshot(&ahead, |tar| {
        *tar.data("base/5/1259") = std::fs::read(booted.join("base/5/1259")).unwrap();
        for name in tar.wal_files().iter().filter(|name| later.join(name).exists()) {
            *tar.data(name) = std::fs::read(later.join(name)).unwrap();
        }
    });
    let cold = Bucket::dir();
    for primary in [ahead, states[1].bucket(), states[2].bucket()] {
        keep_up(&primary, &cold);
    }

    let shown = history(&cold).run().ok().prints("commit 3 cannot be shown");
    assert_eq!(changes(&shown)[2..], ["books: 50 deleted; ledger: 1 inserted"]);
    let before = |at: usize| {
        archiver(["restore", "--dry-run", "--before", &all[at]["xid"].to_string()]).secondary(&cold)
    };
    before(0).run().fails(1).says("already holds it");
    before(1).run().ok();
}
