//! `archiver undo`, in the cases that random ones seldom meet.

use std::process::Command;

use serde_json::{Value, json};

use crate::{
    app::{App, CONTENTS, PGLITE, SHOP},
    support::{tools::tool, *},
};

const XID: &str = "SELECT pg_current_xact_id()::text AS xid";

fn counts(table: &str, [undone, already, changed, conflict]: [u32; 4]) -> Value {
    json!({"table": table, "undone": undone, "already_undone": already, "changed_since": changed, "in_conflict": conflict})
}

fn rows_of(app: &mut App, table: &str) -> Value {
    let sql = format!("SELECT string_agg(t::text, ' ' ORDER BY t::text) AS rows FROM {table} t");
    app.read(&sql)[0]["rows"].take()
}

#[test]
fn one_transaction_of_an_encrypted_commit_is_taken_back_and_its_neighbours_stay() {
    let (mut app, dir) = (App::start(PGLITE), Bucket::dir());
    let key = dir.path("key.txt");
    let keygen =
        |flag| Command::new(tool("age-keygen")).arg(flag).arg(&key).output().unwrap().stdout;
    keygen("-o");
    app.archive_flags =
        vec!["--encrypt-to".into(), String::from_utf8(keygen("-y")).unwrap().trim().into()];
    app.write(SHOP);
    let bad = app.write(&format!(
        "BEGIN; DELETE FROM shop.orders WHERE id = 1; COMMIT;
         BEGIN; DELETE FROM shop.orders WHERE id > 100; {XID}; COMMIT;
         BEGIN; DELETE FROM shop.orders WHERE id = 2; COMMIT"
    ));
    let undo = || app.command(&["undo", "--xid", bad.rows[0]["xid"].as_str().unwrap()]);
    undo().run().fails(1).says("--identity");
    let run = undo()
        .arg("--identity")
        .arg(&key)
        .run()
        .ok()
        .says("shop.orders: put back 100 deleted rows");

    let answer = app.must("transaction", &run.stdout);
    assert!(answer["commitSeq"].as_u64() > bad.seq.parse().ok(), "zeropg has not saved it");
    assert_eq!(answer["rows"][1], counts("shop.orders", [100, 0, 0, 0]));
    assert_eq!(
        app.read("SELECT count(*) AS n, min(id) FROM shop.orders"),
        json!([{"n": 198, "min": 3}])
    );
}

#[test]
fn later_writes_survive_and_are_counted_and_a_second_run_does_nothing() {
    let mut app = App::start(PGLITE);
    app.write(
        "CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE, rank int UNIQUE);
         CREATE TABLE orders (id serial PRIMARY KEY, user_id int REFERENCES users ON DELETE CASCADE);
         CREATE TABLE tags (name text);
         CREATE TABLE seats (id serial PRIMARY KEY);
         INSERT INTO users SELECT g, 'u' || g, g FROM generate_series(1, 8) g;
         INSERT INTO orders (user_id) VALUES (1), (2), (3);
         INSERT INTO tags VALUES ('a'), ('a'), ('a'), ('b'), ('b');
         INSERT INTO seats SELECT FROM generate_series(1, 5)",
    );
    let bad = app.write(
        "DELETE FROM users WHERE id IN (1, 2); DELETE FROM orders;
         UPDATE users SET email = 'bad' || id WHERE id IN (4, 5, 6);
         UPDATE users SET rank = -rank WHERE id > 6; UPDATE users SET rank = 15 + rank WHERE id > 6;
         INSERT INTO users VALUES (20, 'x', 20), (21, 'y', 21);
         DELETE FROM tags WHERE ctid IN ('(0,1)', '(0,2)', '(0,4)');
         TRUNCATE seats RESTART IDENTITY",
    );
    app.write(
        "INSERT INTO users VALUES (30, 'u1', 30); DELETE FROM users WHERE id IN (3, 6);
         UPDATE users SET email = 'fixed' WHERE id = 4; INSERT INTO orders (user_id) VALUES (20);
         DELETE FROM tags WHERE name = 'b';
         ALTER TABLE users ADD note text DEFAULT 'new'; UPDATE users SET note = 'kept' WHERE id = 5",
    );
    let script = app.command(&["undo", "--seq", &bad.seq]).run().ok().stdout;
    let first = [
        counts("public.orders", [1, 0, 0, 2]),
        counts("public.seats", [5, 0, 0, 0]),
        counts("public.tags", [2, 0, 1, 0]),
        counts("public.users", [5, 0, 2, 2]),
    ];
    assert_eq!(app.write(&script).rows, json!(first));
    let all = |table: &str| {
        format!("(SELECT string_agg(t::text, ' ' ORDER BY t) FROM {table} t) AS {table}")
    };
    let rows = app.read(&format!("SELECT {}", ["users", "orders", "tags"].map(all).join(", ")));
    let users = "(2,u2,2,new) (4,fixed,4,new) (5,u5,5,kept) (7,u7,7,new) (8,u8,8,new) (20,x,20,new) (30,u1,30,new)";
    assert_eq!(rows, json!([{"users": users, "orders": "(2,2) (4,20)", "tags": "(a) (a) (a)"}]));

    let once = app.read(CONTENTS);
    assert_eq!(app.write(&script).rows[3], counts("public.users", [0, 5, 2, 2]));
    assert_eq!(app.read(CONTENTS), once);
    assert_eq!(app.read("SELECT nextval('seats_id_seq') > 5 AS is_free")[0]["is_free"], true);

    app.write("ALTER TABLE users ALTER rank TYPE bigint");
    let warnings = app.must("transaction", &script)["warnings"].to_string();
    assert!(warnings.contains("rank of public.users has the type bigint, and had integer"));
    app.write("ALTER TABLE users ALTER rank TYPE numeric USING rank / 100.0");
    let error = app.send("transaction", &script)["error"].take();
    assert_eq!(error, "the column rank of public.users has the type numeric, and had integer");

    app.write("DELETE FROM tags WHERE ctid <> (SELECT min(ctid) FROM tags); ALTER TABLE seats RENAME TO chairs");
    let error = app.send("transaction", &script)["error"].take();
    assert_eq!(error, "the table public.seats is not in this database");
    assert_eq!(app.read("SELECT count(*) AS n FROM tags")[0]["n"], 1);
}

#[test]
fn a_sequence_that_was_set_back_and_used_is_moved_on_and_no_other() {
    let mut app = App::start(PGLITE);
    let fill = |table: &str| {
        format!(
            "CREATE TABLE {table} (id serial PRIMARY KEY); INSERT INTO {table} SELECT FROM generate_series(1, 20);"
        )
    };
    app.write(&["restarted", "rewound", "busy", "idle", "later"].map(fill).concat());
    let bad = app.write(
        "TRUNCATE restarted RESTART IDENTITY; INSERT INTO restarted DEFAULT VALUES;
         SELECT setval('rewound_id_seq', 1); SELECT nextval('rewound_id_seq');
         INSERT INTO busy SELECT FROM generate_series(1, 20); DELETE FROM later",
    );
    app.write("ALTER SEQUENCE later_id_seq RESTART");
    let script = app.command(&["undo", "--seq", &bad.seq]).run().ok().stdout;
    assert_eq!(script.matches("CALL pg_temp.undo_advance").count(), 2, "{script}");
    let warnings = app.must("transaction", &script)["warnings"].take();
    let warnings = warnings.as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    let advice = warnings.filter_map(|it| Some(it.split_once("to skip it, run ")?.1));
    assert_eq!(Vec::from_iter(advice), ["SELECT setval('later_id_seq', 20)"]);
    app.write("INSERT INTO restarted DEFAULT VALUES; INSERT INTO rewound DEFAULT VALUES");
}

#[test]
fn no_later_write_is_lost_and_no_row_gets_another_parent() {
    let mut app = App::start(PGLITE);
    let parts: Vec<_> = include_str!("later-writes.sql").split("\n\n").collect();
    app.write(parts[0]);
    let bad = app.write(parts[1]);
    app.write(parts[2]);
    let undo = |more: &[&str]| app.command(&["undo", "--seq", &bad.seq]).args(more).run().ok();
    undo(&["--table", "animals"]).says("public.kittens: put back 1 deleted row");
    let script = undo(&[]).stdout;

    let answer = app.must("transaction", &script);
    let report = answer["rows"].as_array().unwrap();
    for expected in [
        counts("public.notes", [1, 0, 1, 0]),
        counts("public.secrets", [1, 0, 0, 1]),
        counts("public.mail", [1, 0, 0, 1]),
        counts("public.loose", [1, 0, 0, 1]),
        counts("public.links", [2, 0, 0, 0]),
        counts("public.stock", [999, 0, 1, 0]),
        counts("public.ranks", [999, 0, 1, 0]),
        counts("public.parts", [1000, 0, 0, 0]),
        counts("public.emptied", [1000, 0, 1, 0]),
        counts("public.refilled", [999, 0, 1, 0]),
    ] {
        assert!(report.contains(&expected), "{expected} is not in {answer}");
    }
    let warnings = answer["warnings"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    let warned = |text: &str| {
        Vec::from_iter(warnings.clone().filter_map(|it| it.split_once(text)).map(|it| it.0))
    };
    assert_eq!(warned(": look for duplicates"), ["replaced", "reloaded", "emptied"]);
    assert_eq!(warned(": look for missing rows"), ["reloaded"]);
    assert_eq!(warned(": check later references"), ["reseeded", "parts"]);

    let once = app.read(CONTENTS);
    for (table, rows) in [
        ("notes", "(1,bad,later,new)"),
        ("tags", "(a,later)"),
        ("secrets", "(2,8)"),
        ("mail", "(2,cy)"),
        ("loose", "(2,99,old)"),
        ("legacy", "(99)"),
        ("box", "(1,old,later)"),
        ("links", "(1,notes) (2,notes)"),
        ("kittens", "(tom)"),
        ("events", "(1,closed,later) (2,open,old)"),
        ("renumbered", "(102,later) (104,bad) (201,bad) (4,later) (5,old) (6,old)"),
        ("shifted", "(2,a) (9,b)"),
        ("keyless", "(a,3) (b,1)"),
        ("replaced", "(1) (3)"),
        ("pages", "(home,later) (home-old,precious)"),
        ("tasks", "(1,closed,precious) (1,open,later) (2,open,other)"),
        ("twins", "(11) (12) (2) (3)"),
        ("slid", "(2,a) (3,later) (4,c)"),
    ] {
        assert_eq!(rows_of(&mut app, table), rows, "{table}");
    }
    app.must("transaction", &script);
    assert_eq!(app.read(CONTENTS), once);
}

#[test]
fn what_cannot_be_taken_back_is_named_and_a_partial_script_says_so() {
    let (mut app, dir) = (App::start(PGLITE), Bucket::dir());
    app.write("CREATE TABLE a AS SELECT 1 AS id, 'x' AS gone; CREATE TABLE b AS SELECT 1 AS id, 'x' AS wiped");
    let bad = app.write("ALTER TABLE a DROP gone; ALTER TABLE b DROP wiped, ADD wiped text");
    dir.put("undo.sql", "earlier");
    let undo = |more: &[&str]| app.command(&["undo", "--seq", &bad.seq]).args(more).run();
    let run = undo(&["--output", dir.path("undo.sql").to_str().unwrap()]).fails(1);
    run.says("the table public.a was altered: it had `gone text`").says("--allow-partial");
    assert_eq!((dir.keys().len(), dir.get("undo.sql")), (1, b"earlier".to_vec()));
    assert!(!undo(&["--table", "b"]).ok().stdout.contains("PARTIAL"));

    let partial = undo(&["--allow-partial"]).exits(1).says("the script is partial").stdout;
    assert!(partial.starts_with("-- PARTIAL SCRIPT"), "{partial:.300}");
    assert_eq!(app.write(&partial).rows, json!([counts("public.b", [2, 0, 0, 0])]));
    assert_eq!(app.read("TABLE b"), json!([{"id": 1, "wiped": "x"}]));
}

#[test]
fn the_rows_of_an_altered_table_are_taken_back_as_far_as_its_columns_allow() {
    let mut app = App::start(PGLITE);
    let parts: Vec<_> = include_str!("altered-tables.sql").split("\n\n").collect();
    app.write(parts[0]);
    let bad = app.write(parts[1]);
    let undo = || app.command(&["undo", "--seq", &bad.seq]);
    undo().run().fails(1).says("the table public.grown was altered");
    let run = undo().arg("--allow-partial").run().exits(1);
    let heading = run.stdout.split_once("-- Takes back").unwrap().0;
    for left in [
        "PARTIAL SCRIPT",
        "the index public.shrunk_gone_idx was dropped",
        "the values in the column price of public.converted were converted",
        "1 row of public.converted was changed and cannot go back, since the column price has another",
        "2 rows of public.required were changed and cannot go back, since the column body no longer",
        "2 rows of public.demanding were changed and cannot go back, since the new column more needs",
        "the table public.swapped traded names with another",
    ] {
        assert!(heading.contains(left), "{left}\n{heading}");
    }
    for _ in 0..2 {
        app.must("transaction", &run.stdout);
        for (table, rows) in [
            ("grown", "(1,a,new) (2,b,set)"),
            ("shrunk", "(1,a) (2,b)"),
            ("moved", "(1,a) (2,b)"),
            ("widened", "(1,a) (2,b)"),
            ("converted", "(2,b,2.50)"),
            ("retyped", "(1,1)"),
            ("required", "(2,filled) (3,c)"),
            ("demanding", "(2,b,7) (3,c,7)"),
            ("rebuilt", "(1,a,) (2,b,copied)"),
            ("swapped", "(1)"),
        ] {
            assert_eq!(rows_of(&mut app, table), rows, "{table}");
        }
    }
}

#[test]
fn only_deleted_keeps_the_other_writes_and_gives_no_row_another_parent() {
    let mut app = App::start(PGLITE);
    let parts: Vec<_> = include_str!("only-deleted.sql").split("\n\n").collect();
    let [since, until] = [parts[0], parts[1]].map(|sql| {
        app.must("write", sql);
        key(&backup(&app.primary, &app.cold).run().outcome("created")).to_owned()
    });
    let undo = app.command(&["undo", "--since", &since, "--until", &until, "--only-deleted"]);
    let run = undo.arg("--allow-partial").run().exits(1);
    let heading = run.stdout.split_once("BEGIN").unwrap().0;
    for line in [
        "the table public.dropped was dropped, and comes back only without --only-deleted",
        "public.users: put back 1 deleted row\n",
        "Inserts and updates stay",
        "public.users: 2 rows are not put back",
        "public.tags: 1 row is not put back",
        "public.reloaded: 1 row is taken for updated",
        "public.reloaded: look for duplicates",
    ] {
        assert!(heading.contains(line), "{line}\n{heading}");
    }
    assert_eq!(heading.matches("look for duplicates").count(), 1, "{heading}");

    // Nothing comes back in this table, so the script must not need it.
    app.must("write", "DROP TABLE scratch");
    let report = app.must("transaction", &run.stdout)["rows"].take();
    assert!(
        report.as_array().unwrap().contains(&counts("public.orders", [1, 0, 0, 2])),
        "{report}"
    );
    for _ in 0..2 {
        for (table, rows) in [
            ("users", "(1,a,) (103,c,) (2,other,) (4,renamed,) (5,d,) (6,good,)"),
            ("orders", "(1,1) (5,6)"),
            ("mail", "(2,renamed)"),
            ("tags", "(a) (a) (c) (good)"),
            ("reloaded", "(1,new) (2,b) (3,new)"),
            ("made", "(1)"),
        ] {
            assert_eq!(rows_of(&mut app, table), rows, "{table}");
        }
        app.must("transaction", &run.stdout);
    }
}

#[test]
fn since_and_until_take_times_and_pins() {
    let mut app = App::start(PGLITE);
    app.write("CREATE TABLE t AS SELECT generate_series(1, 4) AS id");
    let times = [1, 2, 3, 4].map(|id| {
        app.write(&format!("DELETE FROM t WHERE id = {id}"));
        backup(&app.primary, &app.cold).args(["--pin", &format!("without-{id}")]).run().ok();
        app.primary.json(MANIFEST)["committedAt"].as_str().unwrap().to_owned()
    });
    for (change, rows) in [
        (&["--since", &times[2]][..], "(4)"),
        (&["--since", "without-1", "--until", "pin:without-2"], "(2) (4)"),
        (&["--since", &times[1], "--until", &times[2]], "(2) (3) (4)"),
    ] {
        let run = app.command(&["undo"]).args(change).run().ok().says("put back 1 deleted row");
        app.must("read", &run.stdout);
        assert_eq!(rows_of(&mut app, "t"), rows, "{change:?}");
    }
    let dir = Bucket::dir();
    for since in ["without-4", &times[3]] {
        let undo =
            app.command(&["undo", "--since", since]).arg("--output").arg(dir.path("undo.sql"));
        undo.run().fails(1).says("take a backup first");
        assert!(dir.keys().is_empty());
    }
    app.command(&["undo", "--since", "without-9"]).run().fails(1).says("without-9");
}

#[test]
fn without_wal_it_takes_back_all_between_two_backups() {
    let mut app = App::start(PGLITE);
    let mut write_and_back_up = |sql: &str| {
        app.must("write", sql);
        (
            key(&backup(&app.primary, &app.cold).run().outcome("created")).to_owned(),
            app.read(CONTENTS),
        )
    };
    let (first, before) = write_and_back_up(SHOP);
    let (second, _) = write_and_back_up(
        "DROP TABLE shop.orders, shop.events_old CASCADE; DELETE FROM users WHERE id > 30;
         CREATE TABLE made (id serial PRIMARY KEY); INSERT INTO made DEFAULT VALUES; CREATE INDEX ON users (mood)",
    );
    app.command(&["undo", "--since", &second, "--until", &first])
        .run()
        .fails(2)
        .says("is before --since");
    let run = app.command(&["undo", "--since", &first, "--until", &second]).run().ok();
    let script =
        run.says("ALL changes in this range").prints("-- ALL changes in this range").stdout;
    for _ in 0..2 {
        app.must("write", &script);
        assert_eq!(app.read(CONTENTS), before);
    }
    assert_eq!(app.read("SELECT to_regclass('users_mood_idx') AS index")[0]["index"], Value::Null);
}
