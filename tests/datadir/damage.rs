//! Torn pages, bad pages, and WAL that has lost commits.

use std::fs;

use crate::{
    app::{App, PGLITE},
    helpers::*,
    support::{archive::PAGE, *},
};

type Damage<'a> = &'a dyn Fn(&Bucket);

fn overwrite_second_half(datadir: &Bucket, file: &str) {
    datadir.edit(file, |bytes| bytes[PAGE / 2..PAGE].fill(0xA5));
}

/// The killed datadir's entry, as long as nothing is wrong with it.
fn sound_entry() -> serde_json::Value {
    let (datadir, _home, cold) = set_up("killed");
    backup(&datadir, &cold).run().outcome("created")
}

#[test]
fn pages_that_a_kill_left_half_written_are_no_damage() {
    let (datadir, _home, cold) = set_up("killed");
    let states = States::get();
    overwrite_second_half(&datadir, &states.transfers);
    overwrite_second_half(&datadir, &format!("{}_fsm", states.unchanged));
    datadir.edit(&states.unchanged, |bytes| bytes.extend([0; PAGE / 2]));
    let (wal, end) = end_of_wal(&sound_entry());
    datadir.edit(&wal, |bytes| bytes[end..][..100].fill(0x5A));

    backup(&datadir, &cold).run().says("half written").outcome("created");
    assert_eq!(verify(&cold).run().ok().json()["results"][0]["status"], "sound");
    assert_eq!(App::start(PGLITE).audit(Datadir::restored(&cold)), KILLED_AT);
}

#[test]
fn a_corrupt_datadir_is_stored_as_damaged_and_pushes_no_sound_backup_out() {
    let (states, (wal, end)) = (States::get(), end_of_wal(&sound_entry()));
    let zero_from = |datadir: &Bucket, at: usize| datadir.edit(&wal, |bytes| bytes[at..].fill(0));
    let cases: [(&str, Damage); 12] = [
        ("block 0 fails its page checksum", &|it| overwrite_second_half(it, &states.unchanged)),
        ("fails its page checksum", &|it| {
            it.edit(&states.unchanged, |bytes| bytes.truncate(PAGE + 5000))
        }),
        ("the WAL ends at", &|it| it.edit(&wal, |bytes| bytes[end - 100] ^= 1)),
        ("the WAL ends at", &|it| {
            it.edit(&wal, |bytes| bytes[end / PAGE * PAGE - 2 * PAGE..][..PAGE].fill(0))
        }),
        ("the WAL ends at", &|it| it.edit(&wal, |bytes| bytes.truncate(end - 3 * PAGE))),
        ("pg_xact is missing", &|it| it.delete("pg_xact/0000")),
        ("pg_notify is missing", &|it| fs::remove_dir(it.path("pg_notify")).unwrap()),
        ("base/5 is missing", &|it| fs::remove_dir_all(it.path("base/5")).unwrap()),
        ("global/pg_filenode.map is", &|it| it.edit("global/pg_filenode.map", |map| map[20] ^= 1)),
        ("base/5/1259 is", &|it| it.put("base/5/1259", "")),
        ("before its checkpoint", &|it| zero_from(it, PAGE)),
        ("before its checkpoint", &|it| fs::remove_dir_all(it.path("pg_wal")).unwrap()),
    ];
    let (datadir, _home, sound) = set_up("stopped");
    let kept = backup(&datadir, &sound).run().outcome("created");
    for (reason, damage) in cases {
        let (datadir, cold) = (states.copy_to("killed", datadir.url()), Bucket::dir());
        cold.mirror(&sound);
        damage(&datadir);
        for _ in 0..2 {
            backup(&datadir, &cold).args(["--keep-last", "1"]).run().exits(3).says(reason);
        }
        prune(&cold).args(["--keep-last", "1"]).run().ok();
        let entries = cold.entries();
        assert_eq!((entries.len(), &entries[0]), (2, &kept), "{reason}");
        assert_eq!(entries[1]["damaged"]["origin"], "source");
        assert_eq!(status(&datadir, &cold).run().exits(3).json()["state"], "damaged");
        verify(&cold).run().exits(3);
        restore(&cold, Datadir::new()).arg("--latest").run().fails(3);
    }
}

#[test]
fn a_page_is_not_excused_where_no_recovery_will_run_and_its_repair_is_noticed() {
    let (datadir, _home, cold) = set_up("stopped");
    let (file, good) = (States::get().transfers, datadir.get(&States::get().transfers));
    overwrite_second_half(&datadir, &file);
    backup(&datadir, &cold).run().exits(3).says("block 0 fails its page checksum");
    assert_eq!(backup(&datadir, &cold).run().exits(3).json()["outcome"], "unchanged");

    datadir.put(&file, good);
    let repaired = backup(&datadir, &cold).run().outcome("created");
    assert_eq!(cold.entries(), [repaired]);
}

#[test]
fn files_of_different_times_are_damage() {
    let (stopped, _home, _) = set_up("stopped");
    let (later, _later_home, _) = set_up("killed");
    let control = later.get("global/pg_control");
    later.put("global/pg_control", stopped.get("global/pg_control"));
    backup(&later, &Bucket::dir()).run().exits(3).says("its WAL has later commits");

    later.put("global/pg_control", control);
    let mut app = App::on(PGLITE, &later);
    let table = app.ask("sql", "SELECT pg_relation_filepath('accounts') AS it")[0]["it"].take();
    app.close();
    // A killed `VACUUM FULL` leaves such a file, which belongs to no table.
    stopped.put("base/5/99999", later.get(&States::get().transfers));
    backup(&stopped, &Bucket::dir()).run().outcome("created");
    let table = table.as_str().unwrap();
    stopped.put(table, later.get(table));
    backup(&stopped, &Bucket::dir()).run().exits(3).says("has later changes");
}

#[test]
fn a_datadir_without_a_readable_control_file_fails_and_stores_nothing() {
    let (datadir, _home, cold) = set_up("stopped");
    datadir.edit("global/pg_control", |bytes| bytes[100] ^= 1);
    backup(&datadir, &cold).run().fails(3).says("pg_control fails its checksum");
    datadir.delete("global/pg_control");
    backup(&datadir, &cold).run().fails(3).says("has no global/pg_control");
    assert_eq!(cold.archives(), [""; 0]);
}

#[test]
fn no_app_is_started_on_a_datadir_that_it_would_make_anew() {
    let (datadir, home, cold) = set_up("stopped");
    backup(&datadir, &cold).run().outcome("created");
    datadir.delete("PG_VERSION");
    let files = datadir.keys();
    let run = archiver(["run", "--schedule", "@yearly"]).primary(&datadir).secondary(&cold);
    let run = run.args(["--restore-if-absent", "--", "touch"]).arg(home.path("started")).run();
    run.fails(3).says("the app was not started").says("has no PG_VERSION").says("move it away");
    let restore = archiver(["restore", "--if-absent", "--into-primary", datadir.url()]);
    restore.secondary(&cold).run().fails(3).says("has no PG_VERSION");
    assert_eq!((home.has("started"), datadir.keys()), (false, files));
}

#[test]
fn an_unknown_version_of_postgres_is_backed_up_unchecked() {
    let (datadir, _home, cold) = set_up("killed");
    datadir.put("PG_VERSION", "99\n");
    backup(&datadir, &cold).run().says("not checked").outcome("created");
    backup(&datadir, &cold).run().outcome("unchanged");
    let restored = Datadir::restored(&cold);
    fs::write(restored.join("PG_VERSION"), "18\n").unwrap();
    assert_eq!(App::start(PGLITE).audit(&restored), KILLED_AT);
}
