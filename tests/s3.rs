//! The commands on S3, with a proxy where the network or the store must misbehave.

mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;
use support::http::Request;
use support::index::{daily, days_ago};
use support::proxy::{Action, Proxy};
use support::*;

fn reads_archive(request: &Request) -> bool {
    request.method == "GET" && request.path().contains(".tar") && !request.is("GET", ".json")
}

fn old_backups() -> Bucket {
    let cold = s3::bucket();
    index::store(&cold, &daily(3, days_ago(400)));
    cold
}

#[test]
fn a_database_that_zeropg_writes_to_s3_is_backed_up_pruned_and_restored_by_both() {
    let (primary, cold) = (fixture::small().copy_to_s3(), s3::whole_bucket("cold"));
    backup(&primary, &cold).run().outcome("created");
    let commit = peer::write(&primary, &["--commits", "2"]);
    let run = backup(&primary, &cold).args(["--keep-last", "1"]).run();
    let entry = run.outcome("created");

    assert_eq!(list(&cold).run().ok().json()["backups"], json!([entry]));
    cold.assert_consistent();
    assert_eq!(Datadir::restored(&cold).digest(), commit.digest);
    assert_eq!(peer::restore(&cold, Datadir::new().path()), entry);
}

#[test]
fn a_backup_of_several_parts_restores_to_the_same_files_as_one_in_a_directory() {
    let state = fixture::plain_tar();
    let (proxy, cold, local) = (Proxy::logging(s3::endpoint()), s3::bucket(), Bucket::dir());
    let primary = state.copy_to_s3();
    backup(&primary, &cold.via(&proxy)).run().outcome("created");
    backup(&primary, &local).run().outcome("created");

    assert!(proxy.count(|r| r.query().contains("partNumber")) > 1);
    cold.assert_consistent();
    Datadir::restored(&cold).assert_same_files(&Datadir::restored(&local));
}

#[test]
fn each_store_gets_its_own_endpoint_and_credentials_and_the_primary_is_only_read() {
    let proxies = [(); 2].map(|()| Proxy::logging(s3::endpoint()));
    let (primary, cold) = (fixture::small().copy_to_s3(), old_backups());
    let run = archiver(["backup-once", "--json", "-v", "--keep-last", "1"])
        .args(["--primary", primary.url(), "--secondary", cold.url()])
        .args(["--primary-endpoint", proxies[0].endpoint()])
        .args(["--primary-region", "eu-west-1"])
        .env("SECONDARY_AWS_ENDPOINT_URL", proxies[1].endpoint())
        .env("PRIMARY_AWS_ACCESS_KEY_ID", s3::READER.0)
        .env("PRIMARY_AWS_SECRET_ACCESS_KEY", s3::READER.1)
        .env("AWS_ACCESS_KEY_ID", s3::ADMIN.0)
        .env("AWS_SECRET_ACCESS_KEY", s3::ADMIN.1)
        .run();
    for secret in [s3::READER.1, s3::ADMIN.1] {
        assert!(!run.stdout.contains(secret) && !run.stderr.contains(secret));
    }
    run.outcome("created");

    for (proxy, user, region) in
        [(&proxies[0], "reader", "eu-west-1"), (&proxies[1], "admin", "us-east-1")]
    {
        assert!(!proxy.requests().is_empty());
        for request in proxy.requests() {
            let signature = request.headers.get("authorization").unwrap();
            assert!(signature.contains(&format!("={user}/")), "{signature}");
            assert!(signature.contains(region), "{signature}");
        }
    }
    assert_eq!(proxies[0].count(|request| !request.is_read()), 0);
}

#[test]
fn credentials_can_come_from_a_named_profile() {
    let (cold, files) = (old_backups(), Bucket::dir());
    let (id, secret) = s3::READER;
    let profile = format!("[vault]\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n");
    files.put("credentials", profile);
    let run = archiver(["list", "--json", "--secondary", cold.url()])
        .args(["--secondary-profile", "vault"])
        .env("AWS_ENDPOINT_URL", s3::endpoint())
        .env("AWS_SHARED_CREDENTIALS_FILE", files.path("credentials"))
        .run();
    assert_eq!(run.ok().json()["backups"], json!(cold.entries()));
}

#[test]
fn an_unchanged_commit_costs_at_most_four_requests() {
    let (primary, cold) = (fixture::small().copy_to_s3(), s3::bucket());
    backup(&primary, &cold).run().outcome("created");
    let proxy = Proxy::logging(s3::endpoint());
    let run = backup(&primary.via(&proxy), &cold.via(&proxy)).run();
    run.outcome("unchanged");

    let requests = proxy.requests();
    assert!((1..=4).contains(&requests.len()), "{requests:#?}");
    assert!(requests.iter().all(|r| r.is_read() && !reads_archive(r)));
}

#[test]
fn refused_credentials_are_named_without_the_secret() {
    let (primary, cold) = (fixture::small().bucket(), old_backups());
    let before = cold.contents();
    for (credentials, cause) in
        [(s3::READER, "denied"), (("admin", "a-wrong-secret"), "credentials")]
    {
        let run = backup(&primary, &cold.with_credentials(credentials)).run();
        let run = run.fails(1).says(cold.url()).says(cause);
        assert!(!run.stderr.contains(credentials.1));
    }
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_bucket_that_does_not_exist_is_an_error_and_an_empty_prefix_is_not() {
    let (missing, cold) = (Bucket::s3(s3::endpoint(), "missing", "db"), Bucket::dir());
    backup(&missing, &cold).run().fails(1).says("s3://missing");
    list(&missing).run().fails(1).says("s3://missing");
    backup(&s3::bucket(), &cold).run().outcome("skipped");
}

#[test]
fn a_store_that_is_down_is_named() {
    let down = Bucket::s3(&server::refusing_endpoint(), "down", "db");
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    let runs = [backup(&down, &cold), backup(&primary, &down), list(&down)].map(Archiver::spawn);
    for run in runs {
        run.wait().fails(1).says("s3://down/db");
    }
}

#[test]
fn a_download_that_is_cut_once_is_taken_up_again() {
    let (state, cold) = (fixture::small(), Bucket::dir());
    let proxy = Proxy::once(s3::endpoint(), reads_archive, || Action::CutBody(100_000));
    let run = backup(&state.copy_to_s3().via(&proxy), &cold).run();
    let reference = backup(&state.bucket(), &Bucket::dir()).run();
    let hash = |run: Run| run.outcome("created")["sha256"].take();
    assert_eq!(hash(run), hash(reference));
}

#[test]
fn a_download_that_stays_short_gives_no_entry_and_no_prune() {
    let proxy = Proxy::start(s3::endpoint(), |request| match reads_archive(request) {
        true => Action::CutBody(0),
        false => Action::Pass,
    });
    let (primary, cold) = (fixture::small().copy_to_s3(), old_backups());
    let before = cold.contents();
    let run =
        backup(&primary.via(&proxy), &cold).args(["--keep-last", "1", "--stall-timeout", "3s"]);
    run.run().fails(1).says(&primary.snapshot_key());
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_write_that_landed_without_a_reply_is_not_made_twice() {
    for suffix in [".tar.gz", ".tar.gz.json", INDEX] {
        let is_write = move |request: &Request| request.is("PUT", suffix);
        let proxy = Proxy::once(s3::endpoint(), is_write, || Action::DropReply);
        let cold = s3::bucket();
        let run = backup(&fixture::small().bucket(), &cold.via(&proxy)).run();
        assert_eq!(cold.entries(), [run.ok().json()["backup"].take()]);
        assert!(proxy.count(is_write) > 0, "nothing was written to {suffix}");
        cold.assert_consistent();
    }
}

#[test]
fn a_run_killed_before_the_entry_or_the_index_is_adopted_by_the_next() {
    for suffix in [".tar.gz.json", INDEX] {
        let (primary, cold) = (fixture::small().bucket(), s3::bucket());
        let stalls = move |request: &Request| request.is("PUT", suffix);
        let proxy = Proxy::once(s3::endpoint(), stalls, || Action::Hang);
        let mut running = backup(&primary, &cold.via(&proxy)).spawn();
        wait_until("it stalls", || {
            assert!(!running.has_exited(), "{}", running.stderr());
            proxy.count(stalls) > 0
        });
        running.kill();
        let left = cold.archives();

        let entry = backup(&primary, &cold).run().outcome("adopted");
        assert_eq!(left, [key(&entry)]);
        cold.assert_consistent();
    }
}

#[test]
fn a_restore_killed_half_way_looks_like_no_database_and_can_be_run_again() {
    let (state, cold, target) = (fixture::plain_tar(), s3::bucket(), Datadir::new());
    backup(&state.bucket(), &cold).run().outcome("created");
    let later_range = |request: &Request| {
        let range = request.headers.get("range");
        reads_archive(request) && range.is_some_and(|range| !range.starts_with("bytes=0-"))
    };
    let (proxy, gate) = Proxy::gated(s3::endpoint(), later_range);
    let mut running = restore(&cold.via(&proxy), &target).spawn();
    wait_until("it has written files", || {
        assert!(!running.has_exited(), "{}", running.stderr());
        datadir::walk(target.path()).len() > 5
    });
    running.kill();
    gate.open();
    assert!(!target.join("PG_VERSION").exists() && !target.join("base").exists());

    restore(&cold, &target).run().ok();
    assert_eq!(target.digest(), state.commit.digest);
}

#[test]
fn a_refused_delete_is_reported_is_no_longer_offered_and_is_finished_later() {
    let (entries, cold) = (daily(2, days_ago(1)), s3::bucket());
    index::store(&cold, &entries);
    let expired = key(&entries[0]);
    cold.put_json(&sidecar(expired), &entries[0]);
    let refusing = Arc::new(AtomicBool::new(true));
    let refuses = refusing.clone();
    let proxy = Proxy::start(s3::endpoint(), move |request| {
        match request.is_delete() && refuses.load(SeqCst) {
            true => Action::s3_error(403, "AccessDenied"),
            false => Action::Pass,
        }
    });
    let cold = cold.via(&proxy);

    let run = prune(&cold).args(["--keep-last", "1"]).run();
    let result = run.exits(1).says(expired).json();
    assert_eq!(keys(&result["failed"]), [expired]);
    assert_eq!(result["bytesFreed"], 0);
    assert!(cold.has(expired));
    assert_eq!(list(&cold).run().ok().json()["backups"], json!(entries[1..]));
    restore(&cold, Datadir::new().path()).args(["--key", expired]).run().fails(1);

    refusing.store(false, SeqCst);
    prune(&cold).args(["--keep-last", "30"]).run().ok();
    assert_eq!(cold.keys(), [key(&entries[1]), INDEX]);
}

#[test]
fn nothing_is_deleted_while_the_index_cannot_be_written() {
    let proxy = Proxy::start(s3::endpoint(), |request| match request.is("PUT", INDEX) {
        true => Action::s3_error(403, "AccessDenied"),
        false => Action::Pass,
    });
    let cold = old_backups();
    let before = cold.contents();
    let run = prune(&cold.via(&proxy)).args(["--keep-last", "1"]).run();
    run.fails(1).says(INDEX);
    assert_eq!(cold.contents(), before);
}
