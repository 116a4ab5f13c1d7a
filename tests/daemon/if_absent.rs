//! `restore --if-absent` and `backup-once --require-primary`, which scripts run before and after an app.

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

fn restore_if_absent(secondary: &Bucket, primary: &Bucket) -> Archiver {
    let command = archiver(["restore", "--json", "--if-absent", "--into-primary", primary.url()]);
    let variables = primary.env().into_iter();
    variables
        .fold(command, |command, (name, value)| command.env(format!("PRIMARY_{name}"), value))
        .secondary(secondary)
}

fn refusing() -> Proxy {
    Proxy::start(s3::endpoint(), |_| Action::s3_error(403, "AccessDenied"))
}

#[test]
fn an_absent_database_comes_back_at_its_last_archived_commit_and_only_once() {
    let (history, cold, primary) = (fixture::history(), Bucket::dir(), Bucket::dir());
    for state in [&history[0], &history[3]] {
        archiver(["archive-wal"]).primary(&state.bucket()).secondary(&cold).run().ok();
    }
    assert_eq!(commits(&cold), [1]);
    let planned = restore_if_absent(&cold, &primary).arg("--dry-run").run().ok().json();
    assert_eq!((&planned["dryRun"], primary.keys().len()), (&true.into(), 0));

    assert_eq!(restore_if_absent(&cold, &primary).run().ok().json()["outcome"], "restored");
    let seeded = primary.contents();
    assert_eq!(restore_if_absent(&cold, &primary).run().ok().json()["outcome"], "present");
    assert_eq!(primary.contents(), seeded);
    assert_eq!(peer::write(&primary, &["--commits", "0"]).digest, history[3].commit.digest);
}

#[test]
fn before_the_first_start_there_is_nothing_to_restore() {
    let (home, primary) = (Bucket::dir(), Bucket::dir());
    for cold in [Bucket::dir(), tenant(&home, "not-made-yet"), s3::bucket()] {
        assert_eq!(restore_if_absent(&cold, &primary).run().ok().json()["outcome"], "empty");
    }
    assert_eq!(primary.keys().len(), 0);
}

#[test]
fn a_store_that_cannot_be_read_is_never_taken_for_an_empty_one() {
    let (cold, proxy) = (backed_up(&fixture::small()), refusing());
    restore_if_absent(&cold, &s3::bucket().via(&proxy)).run().fails(1).says("cannot tell");
    restore_if_absent(&s3::bucket().via(&proxy), &Bucket::dir()).run().fails(1).says("cannot tell");
    let missing = Bucket::s3(s3::endpoint(), "no-such-bucket", "db");
    restore_if_absent(&missing, &Bucket::dir()).run().fails(1);
    restore_if_absent(&tenant(&Bucket::dir(), "unmounted/cold"), &Bucket::dir()).run().fails(1);

    let broken = fixture::small().copy();
    broken.put(MANIFEST, "{");
    restore_if_absent(&cold, &broken).run().fails(3);
    assert_eq!(broken.get(MANIFEST), b"{");
}

#[test]
fn a_primary_with_a_database_needs_no_secondary() {
    let proxy = refusing();
    let run = restore_if_absent(&s3::bucket().via(&proxy), &fixture::small().copy()).run();
    assert_eq!((&run.ok().json()["outcome"], proxy.requests().len()), (&"present".into(), 0));
}

#[test]
fn backups_that_are_lost_or_one_directory_down_are_not_taken_for_none() {
    let (home, primary) = (Bucket::dir(), Bucket::dir());
    let cold = tenant(&home, "db");
    archiver(["archive-wal"]).primary(&fixture::small().bucket()).secondary(&cold).run().ok();
    restore_if_absent(&home, &primary).run().fails(2).says(cold.url());
    cold.keys().iter().filter(|key| key.starts_with("backups/")).for_each(|key| cold.delete(key));
    restore_if_absent(&cold, &primary).run().fails(1).says("no backups");
    assert_eq!(primary.keys().len(), 0);
}

#[test]
fn the_loser_of_two_restores_leaves_the_winners_database_and_succeeds() {
    let (cold, primary) = (backed_up(&fixture::small()), s3::bucket());
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("PUT", MANIFEST));
    let slow = restore_if_absent(&cold, &primary.via(&proxy)).spawn();
    gate.wait_until_reached();
    let winner = restore_if_absent(&cold, &primary).run().ok().json();
    gate.open();
    let slow = slow.wait().ok();
    assert_eq!(slow.json()["outcome"], "present");
    assert!(!slow.stderr.contains("warning"), "{slow}");
    assert_eq!(primary.json(MANIFEST)["generation"], winner["newGeneration"]);
    assert_eq!(primary.keys(), [primary.snapshot_key(), MANIFEST.into()]);
}

#[test]
fn a_database_that_an_app_makes_during_the_restore_is_kept_with_a_warning() {
    let (cold, primary) = (backed_up(&fixture::small()), s3::bucket());
    let (proxy, gate) = Proxy::gated(s3::endpoint(), |request| request.is("PUT", MANIFEST));
    let slow = restore_if_absent(&cold, &primary.via(&proxy)).spawn();
    gate.wait_until_reached();
    let made = fixture::second_generation().bucket().get(MANIFEST);
    primary.put(MANIFEST, made.clone());
    gate.open();
    slow.wait().ok().says("warning: ").says("started too early");
    assert_eq!(primary.get(MANIFEST), made);
}

#[test]
fn require_primary_fails_a_backup_that_finds_no_database() {
    let (empty, cold) = (Bucket::dir(), Bucket::dir());
    backup(&empty, &cold).run().outcome("skipped");
    backup(&empty, &cold).arg("--require-primary").run().exits(3).says("no database");
    backup(&empty, &cold).args(["--require-primary", "--fleet"]).run().exits(3).says("no database");
    let require = || backup(&fixture::small().bucket(), &cold).arg("--require-primary");
    require().arg("--dry-run").run().outcome("skipped");
    require().run().outcome("created");
}
