//! Databases that each line of PGlite wrote.

use std::{path::Path, process::Command};

use crate::support::{fixture::State, peer::Writer, tools::tool, *};

const RECIPE: &str = include_str!("fixtures.rs");

/// Every kind of index, so that every kind of page is checked. The schema keeps it out of digests.
const OTHER_TABLES: &str = "
    CREATE SCHEMA other;
    CREATE TABLE other.kinds AS
      SELECT g, md5(g::text) AS word, ARRAY[g] AS list, point(g, g) FROM generate_series(1, 500) g;
    CREATE INDEX ON other.kinds USING hash (word); CREATE INDEX ON other.kinds USING gin (list);
    CREATE INDEX ON other.kinds USING gist (point); CREATE INDEX ON other.kinds USING spgist (point);
    CREATE INDEX ON other.kinds USING brin (g);
    CREATE UNLOGGED TABLE other.sessions AS SELECT 1 AS id";

/// Over 2 MB of WAL, which crosses files where those are 1 MB.
const LARGE_INSERT: &str = "INSERT INTO ledger (amount, memo) SELECT g, repeat(md5(g::text), 30) FROM generate_series(1, 2500) g";

pub const COMPACTION: usize = 2;

/// A new database, [`OTHER_TABLES`], a compaction, a large commit and a small one.
pub fn history(pglite: &str) -> Vec<State> {
    let name = format!("pglite-{}", pglite.replace('.', "-"));
    fixture::cached(&name, RECIPE, |bucket, capture| {
        let mut writer = Writer::open_on(pglite, bucket);
        capture(writer.last());
        capture(writer.sql(OTHER_TABLES));
        capture(writer.compact());
        capture(writer.sql(LARGE_INSERT));
        capture(writer.commit());
    })
}

pub fn latest(pglite: &str) -> State {
    history(pglite).pop().unwrap()
}

/// The last state of PGlite 0.3, moved to 0.6 through a dump.
pub fn reloaded() -> State {
    const DUMP: &str = "
        const pg = await PGlite.create({ dataDir: process.argv[1] })
        const dump = await require('@electric-sql/pglite-tools/pg_dump').pgDump({ pg })
        require('fs').writeFileSync(process.argv[2], await dump.text())";
    let build = |bucket: &Bucket, capture: &mut dyn FnMut(_)| {
        let cold = Bucket::dir();
        backup(&latest("0.3.16").bucket(), &cold).run().outcome("created");
        let datadir = Datadir::restored(&cold);
        run_in_app("0.3.16", DUMP, &[datadir.path(), &cold.path("dump.sql")]);
        let dump = String::from_utf8(cold.get("dump.sql")).unwrap();
        let load = format!("DROP TABLE ledger; {dump}; SET search_path = public");
        capture(Writer::open_on("0.6.3", bucket).sql(&load));
    };
    fixture::cached("reloaded", RECIPE, build).remove(0)
}

/// A primary on PGlite 0.6. `postgres` has one table, and the database `search` uses pgvector.
pub fn with_pgvector() -> Bucket {
    const CREATE: &str = "
        const options = { dataDir: process.argv[1], extensions: require('@electric-sql/pglite-pgvector') }
        options.extensions = { vector: options.extensions.vector }
        let pg = await PGlite.create(options)
        await pg.exec('CREATE DATABASE search')
        await pg.exec('CREATE TABLE plain AS SELECT 1 AS id')
        await pg.close()
        pg = await PGlite.create({ ...options, database: 'search' })
        await pg.exec(`CREATE EXTENSION vector; CREATE TABLE items (embedding vector(2));
          INSERT INTO items VALUES ('[0,0]'), ('[3,4]'); CREATE INDEX ON items USING hnsw (embedding vector_l2_ops)`)
        await pg.close()";
    let build = |bucket: &Bucket, capture: &mut dyn FnMut(_)| {
        let (plain, datadir) = (fixture::pglite_dump(), Datadir::new());
        run_in_app("0.6.3", CREATE, &[datadir.path()]);
        bucket.mirror(&plain.bucket());
        let mut tar = Command::new("tar");
        tar.arg("-czf").arg(bucket.path(&bucket.snapshot_key())).args(["--sort=name", "-C"]);
        assert!(tar.arg(datadir.path()).arg(".").status().unwrap().success());
        capture(plain.commit);
    };
    fixture::cached("pgvector", RECIPE, build)[0].bucket()
}

/// Runs the body of an async function beside this PGlite and its packages.
fn run_in_app(pglite: &str, body: &str, args: &[&Path]) {
    let script = format!(
        "const {{ PGlite }} = require('@electric-sql/pglite');
         (async () => {{ {body} }})().then(() => process.exit(0), (error) => {{ console.error(error.message); process.exit(1) }})"
    );
    let mut node = Command::new("node");
    node.current_dir(tool("engine-packages").join(format!("app@{pglite}")));
    assert!(node.args(["-e", &script]).args(args).status().unwrap().success());
}
