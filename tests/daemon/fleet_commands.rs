//! The commands that take `--fleet` only as a flag.

use serde_json::json;

use crate::{
    fleet::{column, failed},
    fleet_restore::{archive_wal, archived},
    helpers::*,
    support::{tools::tool, *},
};

fn on(cold: &Bucket, command: &str) -> Archiver {
    archiver(command.split(' ')).args(["--fleet", "--json"]).secondary(cold)
}

#[test]
fn a_fleets_settings_leave_a_command_for_one_database_as_it_is() {
    let (primary, cold) = archived(&["acme"], &[&fixture::small()]);
    let (primary, cold, dir) = (tenant(&primary, "acme"), tenant(&cold, "acme"), Bucket::dir());
    // That shard holds neither the database nor the root.
    dir.put(
        "fleet.toml",
        "fleet = true\nshard = '1/1000'\ntransfers = 4\nignore-vanished = true\n",
    );
    let target = Datadir::new();
    let command = |name: &str| archiver([name, "--json"]).secondary(&cold);
    let drill = command("drill").arg("--engine-dir").arg(tool("engine"));
    for (command, field) in [
        (restore(&cold, &target), "backup"),
        (drill, "tables"),
        (command("accept"), "generation"),
        (command("repair-index"), "backups"),
        (command("doctor").primary(&primary), "checks"),
        (command("archive-wal").primary(&primary), "archived"),
    ] {
        let command = command.env("ARCHIVER_CONFIG", dir.path("fleet.toml"));
        let run = command.env("ARCHIVER_FLEET", "true").run().ok();
        assert!(!run.json()[field].is_null() && !run.stderr.contains("fleet"), "{run}");
    }
    assert!(target.join("PG_VERSION").exists() && !target.join("archiver-restored.json").exists());
}

#[test]
fn a_fleets_root_without_the_flag_is_pointed_out() {
    let (primary, cold) = archived(&["a"], &[&fixture::small()]);
    let command = |name: &str| archiver([name]).secondary(&cold).env("ARCHIVER_FLEET", "true");
    command("accept").run().fails(2).says("--fleet");
    command("repair-index").run().ok().says("--fleet");
    command("doctor").primary(&primary).run().ok().prints("--fleet");
}

#[test]
fn an_empty_secondary_is_an_error_in_any_shard() {
    let (cold, other) = (Bucket::dir(), Bucket::dir());
    let (restore, copy) =
        (format!("restore --into {}", other.url()), format!("copy --copy-to {}", other.url()));
    for command in [&restore, &copy, "drill", "accept", "repair-index"] {
        on(&cold, command).run().fails(1).says("no backups");
        on(&cold, command).args(["--shard", "1/2"]).run().fails(1).says("no backups");
    }
    // Before the apps' first start there is nothing to restore.
    on(&cold, "restore --if-absent").args(["--into-primary", other.url()]).run().ok();
}

#[test]
fn a_drill_boots_each_database_and_one_that_fails_its_check_hides_no_other() {
    let history = fixture::history();
    let (primary, cold) = archived(&["dropped", "fine"], &[&history[5]]);
    advance(&primary, &["dropped"], &history[6]);
    archive_wal(&primary, &cold).run().ok();
    let drill = on(&cold, "drill --latest").args(["--sql", "SELECT count(*) > 0 FROM ledger"]);
    let run = drill.arg("--engine-dir").arg(tool("engine")).run().exits(3);
    assert_eq!(failed(&run), ["dropped"]);
    assert_eq!(column(&run, "tables")[1][0]["name"], "public.ledger");
}

#[test]
fn doctor_names_each_replaced_or_vanished_database_and_accept_settles_those_of_its_shard() {
    let (primary, cold) = archived(&["acme", "d", "gone"], &[&fixture::small()]);
    advance(&primary, &["acme", "d"], &fixture::second_generation());
    advance(&primary, &["new"], &fixture::small());
    archive_wal(&primary, &cold).run().ok();
    primary.delete("gone/manifest.json");
    let doctor = || on(&cold, "doctor").primary(&primary);
    assert_eq!(failed(&doctor().run().exits(3)), ["acme", "d", "gone"]);

    on(&cold, "accept --shard 1/2").run().ok();
    assert_eq!(failed(&doctor().arg("--ignore-vanished").run().exits(3)), ["acme"]);
    let replaced = column(&on(&cold, "accept").run().ok(), "replaced");
    assert_eq!(
        Vec::from_iter(replaced.iter().map(|it| it.is_string())),
        [true, false, false, false]
    );
    assert_eq!(doctor().arg("--ignore-vanished").run().ok().json()["total"], 3);
}

#[test]
fn doctor_checks_the_roots_where_it_finds_no_database() {
    let (primary, cold) = (s3::bucket(), Bucket::dir());
    assert_eq!(column(&on(&cold, "doctor").primary(&primary).run().ok(), "name"), ["."]);
    let refused = primary.with_credentials(("nobody", "wrong"));
    on(&cold, "doctor").primary(&refused).run().exits(3).says("primary access");
}

#[test]
fn every_lost_or_broken_index_is_repaired() {
    let (_, cold) = archived(&["broken", "lost", "whole"], &[&fixture::small()]);
    tenant(&cold, "broken").put(INDEX, "{");
    tenant(&cold, "lost").delete(INDEX);
    let before = cold.contents();
    on(&cold, "repair-index --dry-run").run().ok();
    assert_eq!(cold.contents(), before);
    let repaired = on(&cold, "repair-index").run().ok();
    assert_eq!(column(&repaired, "found"), ["broken", "missing", "readable"]);
    assert_eq!(["broken", "lost"].map(|name| commits(&tenant(&cold, name))), [[4], [4]]);
}

#[test]
fn archive_wal_goes_on_past_a_broken_and_a_vanished_database() {
    let history = fixture::history();
    let (primary, cold) = archived(&["broken", "fine", "gone"], &[&history[0]]);
    advance(&primary, &["fine", "new"], &history[2]);
    primary.put("broken/manifest.json", "{");
    primary.delete("gone/manifest.json");
    let run = archive_wal(&primary, &cold).arg("--transfers=1").run().exits(3);
    assert_eq!(failed(&run), ["broken", "gone"]);
    let reached = column(&run, "archived").into_iter().map(|it| it["commitSeq"].clone());
    assert_eq!(Vec::from_iter(reached), [json!(null), json!(3), json!(null), json!(3)]);
    assert_eq!(commits(&tenant(&cold, "fine")), [1]);
    let lenient = archive_wal(&primary, &cold).arg("--ignore-vanished").run().exits(3);
    assert_eq!(failed(&lenient), ["broken"]);
}
