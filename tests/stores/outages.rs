//! Stores that are busy for a while, take their time, or report a success that is none.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::clouds::{gcs, moto};
use crate::helpers::*;
use crate::support::http::{Request, Response};
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

type Matcher = fn(&Request) -> bool;

/// What S3 has sent of a completion before it knows the result.
const BLANKS: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n     ";

fn blank_success() -> Action {
    Action::Answer(Response::new(200, BLANKS))
}

#[test]
fn a_completion_without_a_result_is_asked_for_again() {
    for cold in each_cloud() {
        let proxy = Proxy::once(cold.server(), completes_upload, blank_success);
        backup_to(&cold.via(&proxy), &fixture::plain_tar()).run().outcome("created");
        assert_eq!(proxy.count(completes_upload), 2);
        cold.copy().assert_consistent();
    }
}

#[test]
fn a_write_without_a_result_counts_if_the_object_is_there_at_its_size() {
    for state in [fixture::small(), fixture::plain_tar()] {
        let cold = gcs::bucket();
        let ends_write = |it: &Request| writes_archive(it) && !is_part(it) && !starts_upload(it);
        let blanked = || Action::edit(|reply| *reply = Response::new(200, BLANKS));
        let proxy = failing(&cold, ends_write, blanked);
        backup_to(&cold.via(&proxy), &state).run().outcome("created");
        assert_eq!(proxy.count(ends_write), 1);
        cold.copy().assert_consistent();
    }
}

#[test]
fn a_success_that_stores_nothing_is_never_listed() {
    let writes: [(_, Matcher); 2] =
        [(fixture::small(), writes_archive), (fixture::plain_tar(), completes_upload)];
    for (state, is_swallowed) in writes {
        let cold = gcs::bucket();
        let proxy = failing(&cold, is_swallowed, blank_success);
        let run = backup_to(&cold.via(&proxy), &state).args(["--stall-timeout", "2s"]).run();
        run.fails(1).says("did not confirm");
        assert!(cold.keys().is_empty() && cold.uploads().is_empty());
    }
}

#[test]
fn a_completion_may_be_silent_for_far_longer_than_other_requests() {
    let cold = gcs::bucket();
    let slow = proxy(&cold, |request| {
        if completes_upload(request) {
            thread::sleep(Duration::from_secs(7));
        }
        Action::Pass
    });
    let run = backup_to(&cold.via(&slow), &fixture::plain_tar()).args(["--stall-timeout", "2s"]);
    run.run().outcome("created");
    assert_eq!(slow.count(completes_upload), 1);
}

#[test]
fn three_seconds_of_errors_at_each_step_of_a_backup_lose_nothing() {
    let steps: [(Matcher, u16); 5] = [
        (|request| request.is("GET", INDEX), 503),
        (starts_upload, 503),
        (is_second_part, 500),
        (completes_upload, 502),
        (|request| request.is("PUT", ".tar.json"), 500),
    ];
    let (cold, outages) = (gcs::bucket(), <[Outage; 5]>::default());
    let proxy = proxy(&cold, move |request| {
        match steps.iter().zip(&outages).find(|((is_step, _), _)| is_step(request)) {
            Some(((_, status), outage)) if outage.is_within(3) => busy(*status, "SlowDown", None),
            _ => Action::Pass,
        }
    });
    let run = backup_to(&cold.via(&proxy), &fixture::plain_tar()).args(["--codec", "none"]).run();
    run.says("again for up to").outcome("created");
    assert!(steps.iter().all(|(is_step, _)| proxy.count(is_step) > 1));
    cold.copy().assert_consistent();
}

#[test]
fn no_request_is_repeated_before_its_retry_after() {
    let (cold, outage) = (gcs::bucket(), Outage::default());
    let is_early = move |request: &Request| writes_archive(request) && outage.is_within(2);
    let proxy = failing(&cold, is_early, || busy(503, "SlowDown", Some(2)));
    backup_to(&cold.via(&proxy), &fixture::small()).run().outcome("created");
    assert_eq!(proxy.count(writes_archive), 2);
}

#[test]
fn a_gateway_with_no_store_behind_it_gets_five_attempts() {
    let (cold, attempts) = (moto::bucket(), AtomicU32::new(0));
    let is_down = move |_: &Request| attempts.fetch_add(1, SeqCst) < 5;
    let proxy = failing(&cold, is_down, || Action::Answer(Response::new(502, "<html></html>")));
    on(&cold.via(&proxy), "list").run().fails(1).says("502");
}

#[test]
fn a_swallowed_create_is_not_confirmed_by_an_older_object_of_its_size() {
    let (cold, state) = (moto::bucket(), fixture::small());
    let first = backup_to(&cold.at("first"), &state).run().outcome("created");
    let older = vec![7; first["sizeBytes"].as_u64().unwrap() as usize];
    let (store, name) = (cold.clone(), key(&first).to_owned());
    let swallow = move || {
        store.put(&name, older.clone());
        blank_success()
    };
    let proxy = Proxy::once(cold.server(), writes_archive, swallow);
    let entry = backup_to(&cold.via(&proxy), &state).run().outcome("created");
    assert_ne!(key(&entry), key(&first));
    on(&cold, "verify").run().ok();
}

#[test]
fn a_swallowed_swap_is_not_confirmed_by_the_index_that_it_was_to_replace() {
    let (cold, history) = (moto::bucket(), fixture::history());
    backup_to(&cold, &history[0]).run().outcome("created");
    on(&cold, "pin").arg("a").run().ok();
    // A second pin changes one digit, so the index keeps its size.
    let proxy = Proxy::once(cold.server(), |request| request.is("PUT", INDEX), blank_success);
    on(&cold.via(&proxy), "pin").arg("b").run().ok();
    assert_eq!(cold.json(INDEX)["pinCount"], 2);
}

#[test]
fn a_retry_after_of_an_hour_still_gets_a_retry() {
    let cold = gcs::bucket();
    let later = || busy(503, "SlowDown", Some(3600));
    let proxy = Proxy::once(cold.server(), |request| request.is("GET", INDEX), later);
    on(&cold.via(&proxy), "list").args(["--stall-timeout", "3s"]).run().ok();
}

#[test]
fn three_seconds_of_broken_connections_are_sat_out_once_the_store_has_answered() {
    let (cold, outage) = (gcs::bucket(), Outage::default());
    let is_cut = move |request: &Request| request.is("PUT", ".json") && outage.is_within(3);
    let proxy = failing(&cold, is_cut, || Action::DropRequest);
    backup_to(&cold.via(&proxy), &fixture::small()).run().outcome("created");
}
