//! SIGKILL during a prune.

use crate::{
    check::RestoreChecker,
    kill_point::{KillPoint, record_requests},
    rounds::*,
    support::*,
};

#[test]
fn a_killed_prune_lists_nothing_that_it_deleted_and_the_next_finishes() {
    let history = fixture::history();
    let keep_one = |cold: &Bucket| prune(cold).args(["--keep-last", "1"]);
    let requests = record_requests(|via| keep_one(&backed_up(3).with_endpoint(via)));
    let swap = requests.iter().position(|request| request.is("PUT", INDEX)).unwrap();
    each_round(|rng, variant| {
        let cold = backed_up(3);
        let mut checker = RestoreChecker::new(&cold, &history);
        let span = [0..swap + 1, swap + 1..requests.len()][variant].clone();
        KillPoint::among(rng, span).kill(|via| keep_one(&cold.with_endpoint(via)));
        assert_eq!(checker.commit_of(cold.entries().last().unwrap()), &history[2].commit);
        checker.assert_every_entry_restores();

        keep_one(&cold).run().ok();
        checker.assert_holds_only([&history[2].commit]);
        wipe(&cold);
    });
}
