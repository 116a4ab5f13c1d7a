//! Uploads and downloads over a network that is slow, breaks or falls silent.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::clouds::{Kind, gcs, moto};
use crate::helpers::*;
use crate::support::http::Request;
use crate::support::index::{days_ago, stamp};
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

#[test]
fn a_part_that_fails_for_good_aborts_the_upload() {
    for cold in each_cloud() {
        let proxy = failing(&cold, is_second_part, || busy(500, "InternalError", Some(3600)));
        let backup = backup_to(&cold.via(&proxy), &fixture::plain_tar());
        backup.args(["--stall-timeout", "3s"]).run().fails(1).says("InternalError");
        assert_eq!(proxy.count(|request| request.method == "DELETE" && is_archive(request)), 1);
        assert!(cold.kind == Kind::Azure || cold.uploads().is_empty());
        assert_eq!(cold.keys(), [""; 0]);
    }
}

#[test]
fn a_signal_aborts_the_upload_and_a_kill_leaves_it_until_it_is_stale() {
    let (cold, history) = (gcs::bucket(), fixture::history());
    let interrupt = |signal| {
        let proxy = failing(&cold, is_second_part, || Action::Hang);
        let running = backup_to(&cold.via(&proxy), &fixture::plain_tar()).spawn();
        wait_until("a part hangs", || proxy.count(is_second_part) > 0);
        running.signal(signal);
        running.wait();
    };
    interrupt(Signal::TERM);
    assert_eq!(cold.uploads(), [""; 0]);

    interrupt(Signal::KILL);
    backup_to(&cold, &history[0]).run().outcome("created");
    assert_eq!(cold.uploads().len(), 1, "a fresh upload may be a live run's");

    let foreign = ["app/db2/backups/a.tar", "app/db/other/a.tar"];
    for key in foreign {
        cold.at("").request("POST", &format!("{key}?uploads"), &[], b"");
    }
    let later = failing(&cold, lists_uploads, in_two_days);
    backup_to(&cold.via(&later), &history[1]).run().outcome("created");
    assert_eq!(cold.uploads(), [foreign[1], foreign[0]]);
}

#[test]
fn a_stale_upload_is_cleared_on_a_server_that_checks_signatures() {
    let (cold, state) = (s3::bucket(), fixture::plain_tar());
    let hanging = Proxy::once(s3::endpoint(), is_second_part, || Action::Hang);
    let running = backup(&state.bucket(), &cold.via(&hanging)).spawn();
    wait_until("a part hangs", || hanging.count(is_second_part) > 0);
    running.kill();

    let later = Proxy::start(s3::endpoint(), |request| match lists_uploads(request) {
        true => in_two_days(),
        false => Action::Pass,
    });
    let clears = |state: &fixture::State| {
        let run = backup(&state.bucket(), &cold.via(&later)).run().ok();
        run.stderr.contains("cleared the unfinished upload")
    };
    assert_eq!([0, 1].map(|at| clears(&fixture::history()[at])), [true, false]);
}

fn lists_uploads(request: &Request) -> bool {
    request.method == "GET" && request.query().starts_with("uploads")
}

fn in_two_days() -> Action {
    Action::edit(|reply| {
        reply.headers.set("date", stamp(days_ago(-2)));
        // SeaweedFS does not say when an upload began.
        if !reply.text().contains("<Initiated>") {
            let began = format!("<Initiated>{}</Initiated></Upload>", stamp(days_ago(0)));
            reply.body = reply.text().replace("</Upload>", &began).into();
        }
    })
}

#[test]
fn parts_and_ranges_travel_side_by_side() {
    let (cold, target) = (gcs::bucket(), Datadir::new());
    let (proxy, gate) = Proxy::gated(cold.server(), is_part);
    let running = backup_to(&cold.via(&proxy), &fixture::plain_tar()).spawn();
    wait_until("four parts are on their way", || proxy.count(is_part) >= 4);
    gate.open();
    let entry = running.wait().outcome("created");
    let lengths = proxy.requests().into_iter().filter(is_part);
    let mut lengths =
        Vec::from_iter(lengths.map(|it| it.headers.get("content-length")?.parse().ok()));
    lengths.sort_unstable_by(|a: &Option<u64>, b| b.cmp(a));
    assert_eq!(lengths.iter().copied().sum::<Option<u64>>(), entry["sizeBytes"].as_u64());
    lengths.pop();
    assert!(lengths.iter().all(|length| *length == lengths[0]), "R2 wants equal parts");

    let is_later = |request: &Request| {
        request.headers.get("range").is_some_and(|range| !range.starts_with("bytes=0-"))
    };
    let (proxy, gate) = Proxy::gated(cold.server(), is_later);
    let running = restore_from(&cold.via(&proxy), &target).spawn();
    wait_until("seven ranges are on their way", || proxy.count(is_later) >= 7);
    gate.open();
    running.wait().ok();
}

#[test]
fn an_upload_sits_out_a_break_and_sends_only_the_lost_part_again() {
    let (cold, drops) = (gcs::bucket(), AtomicU32::new(0));
    let breaks = move |request: &Request| is_second_part(request) && drops.fetch_add(1, SeqCst) < 5;
    let proxy = failing(&cold, breaks, || Action::DropRequest);
    backup_to(&cold.via(&proxy), &fixture::plain_tar()).run().outcome("created");
    cold.copy().assert_consistent();
    assert_eq!(proxy.count(is_second_part), 6);
    assert_eq!(proxy.count(|request| request.query().ends_with("partNumber=1")), 1);
}

#[test]
fn a_completion_that_fails_inside_a_200_or_loses_its_reply_is_settled() {
    let faults: [fn() -> Action; 2] =
        [|| Action::s3_error(200, "InternalError"), || Action::DropReply];
    for fault in faults {
        let cold = gcs::bucket();
        let completes = |it: &Request| it.method == "POST" && it.query().starts_with("uploadId");
        let proxy = Proxy::once(cold.server(), completes, fault);
        backup_to(&cold.via(&proxy), &fixture::plain_tar()).run().outcome("created");
        cold.copy().assert_consistent();
    }
}

#[test]
fn a_download_that_keeps_breaking_goes_on_from_each_break() {
    let (state, cold, target) = (fixture::small(), moto::bucket(), Datadir::new());
    backup_to(&cold, &state).run().outcome("created");
    let proxy = failing(&cold, reads_archive, || Action::CutBody(200_000));
    restore_from(&cold.via(&proxy), &target).run().ok();
    target.assert_same_files(&reference(&state));
}

#[test]
fn a_store_that_never_answers_times_out_and_the_next_run_goes_ahead() {
    let state = fixture::small();
    let hanging_requests: [fn(&Request) -> bool; 2] = [|_| true, writes_archive];
    for silent in hanging_requests {
        let cold = gcs::bucket();
        let proxy = failing(&cold, silent, || Action::Hang);
        let run = backup_to(&cold.via(&proxy), &state).args(["--stall-timeout", "500ms"]).run();
        run.fails(1).says("timed out").says(&cold.url());
        backup_to(&cold, &state).run().outcome("created");
    }
}

#[test]
fn a_request_outlasts_the_timeout_while_its_bytes_flow() {
    // At these rates the one PUT, and each range, takes over four seconds.
    let (cold, target) = (s3::bucket(), Datadir::new());
    let slow = cold.with_endpoint(&slow_link(s3::endpoint(), [1_100_000, 480_000]));
    let stall_timeout = ["--stall-timeout", "3s"];
    backup(&fixture::small().bucket(), &slow).args(stall_timeout).run().outcome("created");
    restore(&slow, &target).args(stall_timeout).run().ok();
}

/// An endpoint whose connections each carry this many bytes a second, up and down.
fn slow_link(upstream: &str, [up, down]: [u32; 2]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let upstream = upstream.trim_start_matches("http://").to_owned();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&upstream).unwrap();
            let (to_client, to_server) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || copy_at_rate(client, to_server, up));
            thread::spawn(move || copy_at_rate(server, to_client, down));
        }
    });
    endpoint
}

fn copy_at_rate(mut from: TcpStream, mut to: TcpStream, rate: u32) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let (length, start) = (from.read(&mut buffer)?, Instant::now());
        if length == 0 {
            return to.shutdown(Shutdown::Write);
        }
        to.write_all(&buffer[..length])?;
        thread::sleep((Duration::from_secs(length as u64) / rate).saturating_sub(start.elapsed()));
    }
}
