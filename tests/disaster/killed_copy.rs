//! SIGKILL during a copy, and during a pin.

use crate::{
    check::{RestoreChecker, rows},
    kill_point::{KillPoint, record_requests},
    rounds::*,
    scenario::{follow, windows},
    support::*,
};

fn keep_one(store: &Bucket) {
    prune(store).args(["--keep-last", "1"]).run().ok();
}

#[test]
fn a_killed_copy_leaves_a_sound_store_and_the_next_finishes_it() {
    let (history, cold) = (&fixture::history()[..3], Bucket::dir());
    follow(&history[..2], &cold);
    backup(&history[1].bucket(), &cold).args(["--pin", "kept"]).run().ok();
    follow(&history[2..], &cold);
    backup(&history[2].bucket(), &cold).run().ok();
    let copy = |vault: &Bucket| archiver(["copy", "--json"]).secondary(&cold).copy_to(vault);
    let requests = record_requests(|via| copy(&s3::bucket().with_endpoint(via)));
    let first_write = requests.iter().position(|request| !request.is_read()).unwrap();
    let swap = requests.iter().position(|request| request.is("PUT", INDEX)).unwrap();
    each_round(|rng, variant| {
        let vault = s3::bucket();
        let mut checker = RestoreChecker::new(&vault, history);
        let span = [first_write..swap + 1, swap + 1..requests.len()][variant].clone();
        KillPoint::among(rng, span).kill(|via| copy(&vault.with_endpoint(via)));
        checker.assert_every_entry_restores();

        let missing = cold.archives().len() - vault.archives().len();
        assert_eq!(keys(&copy(&vault).run().ok().json()["copied"]).len(), missing);
        keep_one(&vault);
        checker.assert_holds_only(history.iter().map(|state| &state.commit));
        assert_eq!(windows(&vault), windows(&cold));
        archiver(["verify"]).secondary(&vault).run().ok();
        wipe(&vault);
    });
}

#[test]
fn a_killed_pin_can_be_run_again_and_then_outlives_the_index() {
    let history = fixture::history();
    let seq = history[0].commit.seq.to_string();
    let pin = |cold: &Bucket| archiver(["pin", "kept", "--seq", &seq]).secondary(cold);
    let requests = record_requests(|via| pin(&backed_up(3).with_endpoint(via)));
    let first_write = requests.iter().position(|request| !request.is_read()).unwrap();
    each_round(|rng, variant| {
        let cold = backed_up(3);
        KillPoint::among(rng, first_write..requests.len())
            .kill(|via| pin(&cold.with_endpoint(via)));
        pin(&cold).run().ok();
        cold.delete(INDEX);
        if variant == 1 {
            archiver(["repair-index"]).secondary(&cold).run().ok();
        }
        keep_one(&cold);
        let mut checker = RestoreChecker::new(&cold, &history);
        checker.assert_holds_only([&history[0].commit, &history[2].commit]);
        let datadir = Datadir::new();
        restore(&cold, &datadir).args(["--pin", "kept"]).run().ok();
        assert_eq!(rows(&datadir), history[0].commit.digest);
        wipe(&cold);
    });
}
