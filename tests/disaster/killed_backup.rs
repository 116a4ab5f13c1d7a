//! SIGKILL during a backup: before the object, inside the upload, and between object and index.

use std::sync::LazyLock;

use fastrand::Rng;

use crate::{
    check::RestoreChecker,
    kill_point::{KillPoint, record_requests},
    rounds::*,
    support::{fixture::State, http::Request, *},
};

/// A primary on S3, and how its backup goes when nothing disturbs it.
struct Plan {
    state: State,
    primary: Bucket,
    size: u64,
    /// The first and last request that write the archive, and the one that writes the index.
    first_write: usize,
    last_write: usize,
    append: usize,
}

/// An archive that goes up in one request, and one that goes up in parts.
static PLANS: [LazyLock<Plan>; 2] = [
    LazyLock::new(|| Plan::new(fixture::small())),
    LazyLock::new(|| Plan::new(fixture::plain_tar())),
];

impl Plan {
    fn new(state: State) -> Plan {
        let (primary, cold) = (state.copy_to_s3(), backed_up(1));
        let requests =
            record_requests(|via| backup(&primary.with_endpoint(via), &cold.with_endpoint(via)));
        let entry = cold.entries().pop().unwrap();
        let writes_archive =
            |request: &Request| !request.is_read() && request.path().ends_with(key(&entry));
        Plan {
            size: entry["sizeBytes"].as_u64().unwrap(),
            first_write: requests.iter().position(writes_archive).unwrap(),
            last_write: requests.iter().rposition(writes_archive).unwrap(),
            append: requests.iter().position(|request| request.is("PUT", INDEX)).unwrap(),
            state,
            primary,
        }
    }
}

/// `archives_left` counts the earlier backup too. The next run must end with `outcome`.
fn kill_backups(
    choose: impl Fn(&mut Rng, &Plan) -> KillPoint,
    archives_left: usize,
    outcome: &str,
) {
    let earlier = fixture::history().remove(0);
    each_round(|rng, variant| {
        let (plan, cold) = (&*PLANS[variant], backed_up(1));
        let (listed, mut checker) =
            (cold.entries(), RestoreChecker::new(&cold, [&earlier, &plan.state]));
        choose(rng, plan)
            .kill(|via| backup(&plan.primary.with_endpoint(via), &cold.with_endpoint(via)));
        assert_eq!((cold.entries(), cold.archives().len()), (listed, archives_left));
        checker.assert_every_entry_restores();

        backup(&plan.primary, &cold).run().outcome(outcome);
        checker.assert_holds_only([&earlier.commit, &plan.state.commit]);
        wipe(&cold);
    });
}

#[test]
fn a_backup_killed_before_its_object_is_taken_by_the_next_run() {
    kill_backups(|rng, plan| KillPoint::among(rng, 0..plan.first_write), 1, "created");
}

#[test]
fn a_backup_killed_inside_its_upload_leaves_no_half_object() {
    // The requests before the upload are far smaller than the lower bound.
    kill_backups(|rng, plan| KillPoint::Sent(rng.u64(100_000..plan.size)), 1, "created");
}

#[test]
fn a_backup_killed_between_object_and_index_is_adopted() {
    let choose = |rng: &mut Rng, plan: &Plan| {
        let request = rng.usize(plan.last_write..plan.append);
        if rng.bool() { KillPoint::After(request) } else { KillPoint::Before(request + 1) }
    };
    kill_backups(choose, 2, "adopted");
}
