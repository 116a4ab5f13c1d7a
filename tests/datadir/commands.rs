//! What each command makes of a datadir.

use std::{fs, io::Write, net::TcpStream, os::unix::fs::symlink};

use serde_json::json;

use crate::{
    app::{App, PGLITE},
    helpers::*,
    support::{datadir::walk, peer::Writer, *},
};

#[test]
fn a_datadir_is_only_read_and_an_unchanged_one_not_even_that() {
    let (datadir, home, cold) = set_up("killed");
    fs::rename(datadir.path("pg_wal"), home.path("wal")).unwrap();
    symlink(home.path("wal"), datadir.path("pg_wal")).unwrap();
    let times = || {
        let names = walk(home.url().as_ref()).into_iter();
        Vec::from_iter(
            names.map(|it| (fs::metadata(home.path(&it)).unwrap().modified().unwrap(), it)),
        )
    };
    let before = times();
    assert_eq!(status(&datadir, &cold).run().exits(3).json()["state"], "unprotected");
    archiver(["doctor"]).primary(&datadir).secondary(&cold).run().ok().prints("a PGlite datadir");
    let entry = backup(&datadir, &cold).run().outcome("created");
    assert_eq!(status(&datadir, &cold).run().ok().json()["state"], "current");
    assert_eq!(times(), before);

    fs::remove_dir_all(datadir.path("base")).unwrap();
    symlink("nowhere", datadir.path("base")).unwrap();
    assert_eq!(backup(&datadir, &cold).run().outcome("unchanged"), entry);
    backup(&datadir, &Bucket::dir()).run().fails(1).says("cannot follow the link");
}

#[test]
fn what_is_no_database_and_what_cannot_be_done_are_refused_by_name() {
    let (datadir, home, cold) = set_up("stopped");
    backup(&home, &cold).run().fails(2).says("/pgdata is;");
    let project = Bucket::dir();
    backup(&project, &cold).run().outcome("skipped");
    project.put("package.json", "{}");
    backup(&project, &cold).run().fails(2).says("is no database").says("package.json");
    archiver(["doctor"]).primary(&project).secondary(&cold).run().exits(3).prints("is no database");

    backup(&datadir, &Bucket::at(datadir.path("cold"))).run().fails(2).says("inside the datadir");
    assert!(!datadir.path("cold").exists());
    for words in [&["archive-wal"][..], &["run", "--schedule", "@daily", "--follow-wal"]] {
        let run = archiver(words).primary(&datadir).secondary(&cold).run();
        run.fails(2).says("--follow-wal").says("is a PGlite datadir");
    }
    archiver(["doctor", "--follow-wal"]).primary(&datadir).secondary(&cold).run().exits(3);
    backup(&datadir, &cold).run().outcome("created");
    let seed = archiver(["restore", "--into-primary", datadir.url()]).secondary(&cold);
    seed.run().fails(2).says("was left as it is");
}

#[test]
fn a_datadir_made_anew_is_a_new_generation_and_the_hint_brings_the_old_one_back() {
    let (datadir, _home, cold) = set_up("killed");
    let back_up = || backup(&datadir, &cold).args(["--keep-last", "1"]).run();
    let first = back_up().outcome("created");
    fs::remove_dir_all(datadir.url()).unwrap();
    back_up().exits(3).says("vanished").says(&format!("--latest --into {}", datadir.url()));

    App::on(PGLITE, &datadir).close();
    let second = back_up().says("was replaced").outcome("created");
    assert_ne!(second["sourceGeneration"], first["sourceGeneration"]);
    let report = status(&datadir, &cold).run().exits(3).json();
    assert_eq!(report["state"], "replaced");
    let hint = shlex::split(report["hints"][0]["command"].as_str().unwrap()).unwrap();
    archiver(&hint[1..]).run().ok();
    fs::remove_dir_all(datadir.url()).unwrap();
    fs::rename(hint.last().unwrap(), datadir.url()).unwrap();

    let mut app = App::on(PGLITE, &datadir);
    assert_eq!(app.transfer(1), KILLED_AT + 1);
    let third = back_up().outcome("created");
    assert_eq!(third["restoredFrom"]["generation"], first["sourceGeneration"]);
    assert_eq!(status(&datadir, &cold).run().ok().json()["state"], "current");
}

#[test]
fn a_new_database_is_no_restore_for_having_inherited_the_files_of_one() {
    let home = Bucket::dir();
    let new = Bucket::at(home.path("new"));
    let (datadir, _home, _) = set_up("stopped");
    let bucket = fixture::small().bucket();
    // A database tells its age to the second. Its WAL is to be longer than that of the others.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let mut app = App::on(PGLITE, &new);
    app.transfer(KILLED_AT as u32);
    app.close();
    for original in [datadir, bucket] {
        let (cold, restored) = (Bucket::dir(), Bucket::dir());
        backup(&original, &cold).run().outcome("created");
        let unpack = |into: &Bucket| restore(&cold, into.url()).args(["--fleet", "--latest"]).run();
        unpack(&restored).ok();
        assert!(backup(&restored, &cold).run().outcome("created")["restoredFrom"].is_object());

        for name in ["zeropg-backup.json", "archiver-restored.json"] {
            new.put(name, restored.get(name));
        }
        unpack(&new).exits(1).says("another database has since been made");
        let entry = backup(&new, &cold).run().says("was replaced").outcome("created");
        assert_eq!(entry.get("restoredFrom"), None);
        assert_eq!(status(&new, &cold).run().exits(3).json()["state"], "replaced");
    }
}

#[test]
fn an_older_copy_in_the_datadirs_place_is_a_new_generation_however_far_it_has_come() {
    let (datadir, _home, cold) = set_up("killed");
    let back_up = |cold| backup(&datadir, cold).args(["--keep-last", "1"]).run();
    let (first, other) = (back_up(&cold).outcome("created"), Bucket::dir());
    other.mirror(&cold);

    States::get().copy_to("stopped", datadir.url());
    assert_eq!(status(&datadir, &cold).run().exits(3).json()["state"], "replaced");
    let second = back_up(&cold).says("was replaced").outcome("created");
    assert_ne!(second["sourceGeneration"], first["sourceGeneration"]);
    restore(&cold, Datadir::new()).arg("--latest").run().fails(2);

    let mut app = App::on(PGLITE, &datadir);
    app.transfer(16);
    let third = back_up(&cold).outcome("created");
    assert_eq!(third["sourceGeneration"], second["sourceGeneration"]);
    assert!(third["commitSeq"].as_u64() > first["commitSeq"].as_u64());
    back_up(&other).says("was replaced").outcome("created");
    assert!(cold.entries().contains(&first) && other.entries().contains(&first));

    archiver(["accept"]).secondary(&cold).run().ok();
    assert_eq!(status(&datadir, &cold).run().ok().json()["state"], "current");
}

#[test]
fn status_dates_the_first_commit_that_waits_and_a_restart_is_none() {
    let (datadir, _home, cold) = set_up("stopped");
    backup(&datadir, &cold).run().outcome("created");
    let mut app = App::on(PGLITE, &datadir);
    app.ask("close", ());
    let report = status(&datadir, &cold).args(["--max-lag", "1s"]).run().ok().json();
    assert_eq!(report["lagSeconds"], 0.0);

    app.ask("open", datadir.url());
    let now = || chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
    let (before, _, after) = (now(), app.transfer(1), now());
    app.transfer(1);
    app.close();
    let report = status(&datadir, &cold).args(["--max-lag", "1ms"]).run().exits(3).json();
    assert_eq!((&report["state"], &report["lagIsExact"]), (&json!("behind"), &json!(true)));
    assert!((before..=after).contains(&report["waitingSince"].as_str().unwrap().to_owned()));
}

#[test]
fn encrypted_backups_are_drilled_queried_dumped_and_undone() {
    let (datadir, home, cold) = set_up("killed");
    let key = home.path("key");
    assert!(
        std::process::Command::new(tools::tool("age-keygen"))
            .arg("-o")
            .arg(&key)
            .output()
            .unwrap()
            .status
            .success()
    );
    let text = fs::read_to_string(&key).unwrap();
    let recipient = text.split_whitespace().find(|word| word.starts_with("age1")).unwrap();
    let back_up = |pin| {
        backup(&datadir, &cold)
            .args(["--encrypt-to", recipient, "--pin", pin])
            .run()
            .outcome("created")
    };
    let inside = |words: &[&str]| inside(words, &cold).arg("--identity").arg(&key).run().ok();

    let mut app = App::on(PGLITE, &datadir);
    let before = back_up("before");
    app.ask("sql", "DELETE FROM transfers WHERE id < 4");
    let history = archiver(["history", "--destructive"]).secondary(&cold).run().ok();
    let since = format!("--since {}", before["key"].as_str().unwrap());
    history.prints("Nothing is known after the backup of").prints(&since);
    let after = back_up("after");
    let last = app.transfer(2);

    inside(&["verify", "--all"]);
    inside(&["drill", "--latest", "--sql", "SELECT min(id) = 4 FROM transfers"]);
    let rows =
        inside(&["query", "--json", "--pin", "before", "SELECT count(*)::int FROM transfers"]);
    assert_eq!(rows.json()["rows"], json!([{"count": KILLED_AT}]));
    inside(&["dump", "--table", "transfers"]).prints("CREATE TABLE public.transfers");
    inside(&["undo", "--seq", &after["commitSeq"].to_string()]).prints("transfers");
    app.ask("sql", inside(&["undo", "--since", "before", "--until", "after"]).stdout);
    app.ask("close", ());
    assert_eq!(app.audit(datadir.url()), last);
}

#[test]
fn each_method_gives_a_backup_that_moves_onto_zeropg() {
    let (datadir, home, _) = set_up("killed");
    let mut auditor = App::start(PGLITE);
    for method in ["datadir", "checkpoint"] {
        let cold = Bucket::dir();
        let command =
            inside(&["backup-once", "--json", "--method", method], &cold).primary(&datadir);
        assert_eq!(command.run().outcome("created")["method"], method);
        assert_eq!(auditor.audit(Datadir::restored(&cold)), KILLED_AT);
    }

    let (cold, bucket) = (Bucket::dir(), Bucket::dir());
    backup(&datadir, &cold).run().outcome("created");
    let restore = || archiver(["restore", "--latest"]).secondary(&cold);
    assert!(!restore().arg("--into").arg(home.path("new")).run().ok().stdout.contains("zeropg"));
    restore().args(["--into-primary", bucket.url()]).run().ok().prints("--into makes a datadir");
    Writer::open_on(PGLITE, &bucket).sql("CREATE TABLE moved AS SELECT max(id) FROM transfers");
    backup(&bucket, &cold).run().outcome("created");
    status(&bucket, &cold).run().ok();
    let rows = inside(&["query", "--json", "TABLE moved"], &cold).run().ok().json()["rows"].take();
    assert_eq!(rows, json!([{"max": KILLED_AT}]));
}

#[test]
fn a_fleet_holds_datadirs_and_tarballs_beside_buckets() {
    let (root, cold, states) = (Bucket::dir(), Bucket::dir(), States::get());
    Bucket::at(root.path("bucket")).mirror(&fixture::small().bucket());
    root.put("dumps/notes.tar.gz", archive::gzip(b"no database"));
    states.copy_to("dump.tgz", root.path("dumps/shop.tgz"));
    let datadir = states.copy_to("stopped", root.path("pgdata"));
    backup(&root, &cold).arg("--fleet").run().ok();
    let indexes = Vec::from_iter(cold.keys().into_iter().filter(|key| key.ends_with(INDEX)));
    assert_eq!(indexes, ["bucket", "dumps/shop.tgz", "pgdata"].map(|it| format!("{it}/{INDEX}")));
    status(&root, &cold).arg("--fleet").run().ok();

    fs::remove_dir_all(datadir.url()).unwrap();
    backup(&root, &cold).arg("--fleet").run().exits(3).says("pgdata");

    // `--into` leaves the bucket's files alone, which fails that database and no other.
    let restored = restore(&cold, root.url()).args(["--fleet", "--latest"]).run().exits(1).json();
    let outcomes = [1, 2].map(|at| &restored["databases"][at]["outcome"]);
    assert_eq!(outcomes, ["present", "restored"]);
    let followed = archiver(["archive-wal", "--fleet"]).primary(&root).secondary(&cold).run();
    followed.ok().prints("Skipped").prints("Archived up to");
    backup(&root, &cold).arg("--fleet").run().ok();
    let again = restore(&cold, root.url()).args(["--fleet", "--latest"]).run().exits(1).json();
    assert_eq!(again["databases"][2]["outcome"], "present");
}

#[test]
fn the_daemon_waits_for_the_datadir_and_backs_up_its_last_commit_at_exit() {
    let (datadir, cold) = (Bucket::dir(), Bucket::dir());
    let run = archiver(["run", "--schedule", "1s", "--backup-on-exit", "--grace-period", "2m"]);
    let mut daemon = run.primary(&datadir).secondary(&cold).spawn();
    daemon.wait_for_log("nothing to back up");
    let (prepared, _home, _) = set_up("killed");
    fs::rename(prepared.url(), datadir.url()).unwrap();
    daemon.wait_for_log("backed up commit");
    let mut app = App::on(PGLITE, &datadir);
    let last = app.transfer(2);
    daemon.signal(rustix::process::Signal::TERM);
    daemon.wait().ok();
    assert_eq!(App::start(PGLITE).audit(Datadir::restored(&cold)), last);
}

#[test]
fn a_follower_whose_app_makes_a_datadir_takes_a_last_backup() {
    let (prepared, home, cold) = set_up("killed");
    let fresh = Bucket::at(home.path("fresh"));
    let run = archiver(["run", "--restore-if-absent", "--follow-wal"]).primary(&fresh);
    let run = run.secondary(&cold).args(["--", "mv", "-T", prepared.url(), fresh.url()]).run();
    let run = run.ok().says("remove --follow-wal");
    assert!(!run.stderr.contains("the next start archives"), "{run}");
    assert_eq!(status(&fresh, &cold).run().ok().json()["state"], "current");
}

#[test]
fn a_deleted_datadir_shows_in_the_metrics_and_is_back_at_the_apps_next_start() {
    let (datadir, _home, cold) = set_up("killed");
    backup(&datadir, &cold).run().outcome("created");
    let address = format!("127.0.0.1:{}", server::free_ports::<1>()[0]);
    let run = || archiver(["run", "--schedule", "@yearly"]).primary(&datadir).secondary(&cold);
    let daemon = run().args(["--listen", &address, "--poll-interval", "100ms"]).spawn();
    let wait_for_state = |state: &str| {
        let line = format!("archiver_databases{{state=\"{state}\"}} 1");
        wait_until(state, || metrics(&address).is_ok_and(|text| text.contains(&line)));
    };
    wait_for_state("current");
    fs::remove_dir_all(datadir.url()).unwrap();
    wait_for_state("vanished");
    daemon.kill();

    let version_file = datadir.path("PG_VERSION");
    run().args(["--restore-if-absent", "--", "test", "-f"]).arg(version_file).run().ok();
    assert_eq!(status(&datadir, &cold).run().ok().json()["state"], "current");
    assert_eq!(App::start(PGLITE).audit(datadir.url()), KILLED_AT);
}

fn metrics(address: &str) -> std::io::Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    std::io::read_to_string(stream)
}
