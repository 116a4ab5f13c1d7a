//! Conditional writes, and stores that get them wrong. moto checks no signature, so the proxy may
//! change a request.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::clouds::{Cloud, gcs, minio, moto};
use crate::helpers::*;
use crate::support::http::Request;
use crate::support::proxy::{Action, Proxy};
use crate::support::*;

const CONDITIONS: [&str; 2] = ["if-match", "if-none-match"];

/// A backup through `cold` whose append is held up while another run appends.
fn assert_a_stale_append_loses_nothing(cold: &Cloud, upstream: &str) {
    let history = fixture::history();
    backup_to(cold, &history[0]).run().outcome("created");
    let (proxy, gate) = Proxy::gated(upstream, |request| request.is("PUT", INDEX));
    let late = backup_to(&cold.via(&proxy), &history[2]).spawn();
    gate.wait_until_reached();
    backup_to(cold, &history[1]).run().outcome("created");
    gate.open();
    late.wait().outcome("created");
    assert_eq!(cold.entries().len(), 3);
}

#[test]
fn an_append_to_a_stale_index_is_made_again_on_every_cloud() {
    for cold in each_cloud().into_iter().chain([minio::bucket()]) {
        assert_a_stale_append_loses_nothing(&cold, cold.server());
    }
}

#[test]
fn a_store_that_refuses_quoted_etags_takes_fresh_appends_and_no_stale_one() {
    let cold = moto::bucket();
    let quirky = proxy(&cold, |request| match request.headers.get("if-match").map(str::to_owned) {
        Some(etag) if etag.starts_with('"') => Action::s3_error(412, "PreconditionFailed"),
        Some(bare) => {
            request.headers.set("if-match", format!("\"{bare}\""));
            Action::Pass
        }
        None => Action::Pass,
    });
    assert_a_stale_append_loses_nothing(&cold.via(&quirky), quirky.endpoint());
}

#[test]
fn a_store_that_sends_weak_etags_takes_fresh_appends_and_no_stale_one() {
    let cold = moto::bucket();
    let quirky = proxy(&cold, |request| match request.headers.get("if-match") {
        Some(etag) if etag.contains("W/") => Action::s3_error(412, "PreconditionFailed"),
        _ => Action::edit(|reply| {
            if let Some(weak) = reply.headers.get("etag").map(|etag| format!("W/{etag}")) {
                reply.headers.set("etag", weak);
            }
        }),
    });
    assert_a_stale_append_loses_nothing(&cold.via(&quirky), quirky.endpoint());
}

pub fn ignoring(cold: &Cloud, conditions: &'static [&str]) -> Proxy {
    proxy(cold, move |request| {
        conditions.iter().for_each(|name| request.headers.remove(name));
        Action::Pass
    })
}

#[test]
fn a_store_without_conditions_is_refused_unless_there_is_a_single_writer() {
    let (cloud, history) = (moto::bucket(), fixture::history());
    let is_conditional = |request: &Request| {
        request.method == "PUT" && CONDITIONS.iter().any(|it| request.headers.get(it).is_some())
    };
    let stores = [
        ignoring(&cloud, &CONDITIONS),
        ignoring(&cloud, &["if-match"]),
        ignoring(&cloud, &["if-none-match"]),
        failing(&cloud, is_conditional, || Action::s3_error(501, "NotImplemented")),
    ];
    for (at, store) in stores.iter().enumerate() {
        let cold = cloud.at(&at.to_string()).via(store);
        backup_to(&cold, &history[0]).run().fails(1).says("conditional").says("--single-writer");
        assert_eq!(store.count(writes_archive), 0);
        assert_eq!(cold.keys(), [""; 0]);

        for state in &history[..2] {
            backup_to(&cold, state).arg("--single-writer").run().outcome("created");
        }
        on(&cold, "prune").args(["--single-writer", "--keep-last", "1"]).run().ok();
        assert_eq!(cold.entries().len(), 1);
    }
}

#[test]
fn a_bucket_that_forbids_overwrites_is_named_before_any_upload() {
    let (cloud, history) = (moto::bucket(), fixture::history());
    let in_use = cloud.at("in-use");
    backup_to(&in_use, &history[0]).run().outcome("created");
    let written = Mutex::new(HashSet::new());
    let write_once = proxy(&cloud, move |request| {
        let is_new = || written.lock().unwrap().insert(request.path().to_owned());
        match request.method == "PUT" && !is_new() {
            true => Action::s3_error(403, "AccessDenied"),
            false => Action::Pass,
        }
    });
    for cold in [cloud.at("new"), in_use] {
        backup_to(&cold.via(&write_once), &history[1]).run().fails(1).says("forbids overwrites");
    }
    assert_eq!(write_once.count(writes_archive), 0);
}

#[test]
fn where_deletes_are_denied_the_probe_leaves_one_object_however_often_it_runs() {
    let cold = moto::bucket();
    let proxy = failing(&cold, Request::is_delete, || Action::s3_error(403, "AccessDenied"));
    for state in &fixture::history()[..3] {
        backup_to(&cold.via(&proxy), state).run().outcome("created");
    }
    assert_eq!(cold.keys().iter().filter(|key| key.contains("probe")).count(), 1);
}

#[test]
fn a_store_that_limits_the_writes_to_one_key_passes_the_probe() {
    let (cold, writes) = (gcs::bucket(), AtomicU32::new(0));
    let is_too_soon = move |request: &Request| {
        request.is("PUT", ".probe") && (1..8).contains(&writes.fetch_add(1, SeqCst))
    };
    let limited = failing(&cold, is_too_soon, || Action::s3_error(429, "TooManyRequests"));
    backup_to(&cold.via(&limited), &fixture::small()).run().outcome("created");
    assert_eq!(limited.count(|request| request.is("PUT", ".probe")), 4 + 7);
}
