//! Each mistake gets a clear error, and leaves nothing behind.

use std::{fs, thread, time::Duration};

use rustix::process::Signal;

use crate::{
    app::{PGLITE, Shop},
    support::*,
};

/// Runs it with a scratch directory that is also where `--output` goes, and finds that empty.
#[track_caller]
fn leaving_nothing(
    command: Archiver,
    has_output: bool,
    run: impl Fn(Archiver, &Bucket) -> Run,
) -> Run {
    let dir = Bucket::dir();
    let mut command = command.args(["--scratch-dir", dir.url()]);
    if has_output {
        command = command.arg("--output").arg(dir.path("out.sql"));
    }
    let run = run(command, &dir);
    assert_eq!(fs::read_dir(dir.url()).unwrap().count(), 0, "something is left\n{run}");
    run
}

fn plainly(command: Archiver, _: &Bucket) -> Run {
    command.run()
}

#[test]
fn an_unknown_xid() {
    let undo = Shop::on(PGLITE);
    let run = leaving_nothing(undo.command(&["undo", "--xid", "99999"]), true, plainly);
    run.fails(1).says("there is no transaction 99999");
}

#[test]
fn an_xid_that_two_generations_have() {
    let mut apps = [(); 2].map(|()| crate::app::App::start(PGLITE));
    let cold = Bucket::dir();
    let xids = [0, 1].map(|at| {
        let app = &mut apps[at];
        app.cold = Bucket::at(cold.url());
        app.write(&format!("CREATE TABLE t AS SELECT {at} AS id"));
        app.write("DELETE FROM t RETURNING pg_current_xact_id()::text AS xid").rows[0]["xid"].take()
    });
    assert_eq!(xids[0], xids[1]);
    let xid = xids[0].as_str().unwrap();
    let choices = |args: &[&str]| {
        let hints = apps[0].command(args).run().fails(2).says("more than one transaction").hints();
        Vec::from_iter(hints.iter().map(|hint| archiver(hint).run().ok()))
    };
    let scripts = choices(&["undo", "--xid", xid]);
    let answers = choices(&["query", "--json", "--before", xid, "TABLE t"]);
    assert_eq!((scripts.len(), answers.len()), (2, 2));
    for (at, (script, answer)) in scripts.into_iter().zip(answers).enumerate() {
        script.prints("public.t: put back 1 deleted row").prints(&format!("ARRAY['{at}']"));
        assert_eq!(answer.json()["rows"][0]["id"], at);
    }
}

#[test]
fn a_table_that_is_not_there() {
    let shop = Shop::on(PGLITE);
    let seq = shop.seq(1);
    for args in [&["dump"][..], &["undo", "--seq", &seq]] {
        let command = shop.command(args).args(["--table", "order'; --"]);
        let run = leaving_nothing(command, true, plainly).fails(2);
        run.says("there is no table order'; --").says("shop.orders");
    }
}

#[test]
fn sql_that_fails() {
    let shop = Shop::on(PGLITE);
    let run =
        leaving_nothing(shop.command(&["query", "SELECT 1; SELECT * FROM orderz"]), false, plainly);
    run.fails(1).says(r#"the SQL failed: relation "orderz" does not exist"#);
    shop.command(&["query", " "]).run().fails(2).says("the SQL is empty");
}

#[test]
fn a_full_scratch_disk() {
    let shop = Shop::on(PGLITE);
    let with_room = |megabytes| {
        move |it: Archiver, dir: &Bucket| it.fails_on_full_disk(&dir.path(""), megabytes)
    };
    // There is room for one copy and not for two.
    leaving_nothing(shop.command(&["undo", "--seq", &shop.seq(1)]), true, with_room(60));
    leaving_nothing(shop.command(&["dump"]), true, with_room(10));
    leaving_nothing(shop.command(&["open"]), false, with_room(10));
    let fill = "CREATE TABLE big AS SELECT repeat('x', 1000) FROM generate_series(1, 200000)";
    leaving_nothing(shop.command(&["query", fill]), false, with_room(80));
}

#[test]
fn a_closed_terminal_or_sigquit_stops_it_unless_that_signal_is_ignored() {
    let shop = Shop::on(PGLITE);
    let stopped = |setting: &str, signals: &[Signal]| {
        let query = shop.command(&["query", "SELECT count(*) FROM generate_series(1, 1e15)"]);
        let run = leaving_nothing(query.under(["env", setting]), false, |command, dir| {
            let running = command.spawn();
            let has_data = |it: fs::DirEntry| it.path().join("data/PG_VERSION").exists();
            wait_until("a copy", || fs::read_dir(dir.url()).unwrap().flatten().any(has_data));
            for signal in signals {
                thread::sleep(Duration::from_millis(200));
                running.signal(*signal);
            }
            running.wait()
        });
        run.fails(1)
    };
    stopped("--default-signal=HUP", &[Signal::HUP]).says("interrupted by SIGHUP");
    stopped("--default-signal=QUIT", &[Signal::QUIT]).says("interrupted by SIGQUIT");
    stopped("--ignore-signal=HUP", &[Signal::HUP, Signal::TERM]).says("interrupted by SIGTERM");
}
