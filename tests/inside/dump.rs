//! `archiver dump`, loaded into PGlite. `native` loads it into Postgres.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::{
    app::{App, CONTENTS, PGLITE, Shop},
    support::*,
};

#[test]
fn a_dump_of_one_line_of_pglite_loads_into_the_next() {
    let (shop, dir) = (Shop::on(PGLITE), Bucket::dir());
    let dump = shop.command(&["dump", "--json"]).arg("--output").arg(dir.path("all.sql"));
    let report = dump.env("ARCHIVER_TABLE", "users").run().ok().json();
    assert!(report["tables"].as_array().unwrap().iter().any(|it| it["rows"] == 150), "{report}");
    assert_eq!(fs::metadata(dir.path("all.sql")).unwrap().permissions().mode() & 0o777, 0o600);

    let mut app = App::start("0.6.3");
    app.write(&String::from_utf8(dir.get("all.sql")).unwrap());
    // The dump refreshes the view, which the app had not done since it deleted orders.
    let sql = format!("REFRESH MATERIALIZED VIEW shop.best; {CONTENTS}");
    assert_eq!(
        app.read(CONTENTS),
        shop.command(&["query", "--json", &sql]).run().ok().json()["rows"]
    );
    let added = app.read("INSERT INTO users (email) VALUES ('new') RETURNING id > 40 AS is_fresh");
    assert_eq!(added[0]["is_fresh"], true);
}

#[test]
fn an_object_that_it_cannot_write_is_named_and_no_dump_is_printed() {
    let mut app = App::start(PGLITE);
    app.write("CREATE TABLE t (id int); CREATE OPERATOR === (function = int4eq, leftarg = int, rightarg = int)");
    app.command(&["dump"]).run().fails(1).says("cannot write the operator public.===");
    app.command(&["dump", "--table", "t"]).run().ok().prints("CREATE TABLE public.t");
}

#[test]
fn revoked_privileges_and_children_are_written_and_stored_settings_are_named() {
    let (mut app, mut other) = (App::start(PGLITE), App::start(PGLITE));
    app.write(
        "CREATE ROLE clerk; CREATE ROLE guest; CREATE TYPE mood AS ENUM ('sad');
         REVOKE USAGE ON SCHEMA public FROM PUBLIC; GRANT CREATE ON SCHEMA public TO PUBLIC;
         REVOKE ALL ON TYPE mood FROM PUBLIC; GRANT USAGE ON TYPE mood TO clerk;
         REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC; GRANT CREATE ON DATABASE postgres TO clerk;
         GRANT EXECUTE ON FUNCTION pg_read_file(text) TO clerk;
         CREATE MATERIALIZED VIEW moods AS SELECT 'sad'::mood;
         ALTER ROLE clerk SET work_mem = '8MB'; ALTER DATABASE postgres SET lock_timeout = '9s';
         CREATE TABLE animals (name text); CREATE TABLE cats () INHERITS (animals); INSERT INTO cats VALUES ('tom')",
    );
    app.command(&["dump", "--table", "animals"]).run().ok().prints("INSERT INTO public.cats");
    let run = app.command(&["dump"]).run().ok().says("`ALTER ROLE clerk SET work_mem` is left out");
    assert_eq!(run.stderr.matches("built-in").count(), 1, "{run}");
    let run = run.says("privileges on the built-in function pg_catalog.pg_read_file(");
    app.command(&["dump", "--table", "moods"]).run().fails(2).says("moods is a materialized view");
    let dump = run.says("`ALTER DATABASE postgres SET lock_timeout` is left out").stdout;
    other.must("transaction", &dump);
    let privileges = other.read(
        "SELECT concat(has_schema_privilege('guest', 'public', 'USAGE'), has_schema_privilege('guest', 'public', 'CREATE'),
           has_type_privilege('guest', 'mood', 'USAGE'), has_type_privilege('clerk', 'mood', 'USAGE'),
           has_database_privilege('guest', 'postgres', 'TEMPORARY'), has_database_privilege('clerk', 'postgres', 'CREATE')) AS held",
    );
    assert_eq!(privileges[0]["held"], "ftftft");
}

#[test]
fn an_extension_is_created_and_the_apps_temporary_objects_are_not() {
    let mut app = App::start("0.4.6");
    app.write(
        "CREATE EXTENSION vector; CREATE TABLE items AS SELECT '[0.1,2]'::vector(2) AS embedding;
         CREATE INDEX ON items USING hnsw (embedding vector_l2_ops);
         CREATE TEMP TABLE scratch (id int PRIMARY KEY); CREATE FUNCTION pg_temp.one() RETURNS int RETURN 1",
    );
    let (rows, dump) =
        (app.read(CONTENTS), app.command(&["dump"]).run().ok().prints("USING hnsw").stdout);
    assert!(!dump.contains("pg_temp"), "{dump}");
    app.must("write", "DROP TABLE items; DROP EXTENSION vector");
    app.must("transaction", &dump);
    assert_eq!(app.read(CONTENTS), rows);
}
