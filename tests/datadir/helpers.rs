//! Datadirs in known states, and the commands that these tests share.

use std::{fs, path::Path, process::Command};

use serde_json::{Value, json};

use crate::{
    app::{App, PGLITE},
    support::*,
};

/// The number of the last transfer in the stopped datadir, and in the killed one.
pub const STOPPED_AT: u64 = 5;
pub const KILLED_AT: u64 = 12;

/// Two states of one database, and its files that the tests damage.
pub struct States {
    files: Bucket,
    /// The killed one has changed this table's first page since its checkpoint.
    pub transfers: String,
    /// It has changed no page of this table.
    pub unchanged: String,
}

impl States {
    pub fn get() -> States {
        let recipe = [include_str!("helpers.rs"), include_str!("app.mjs")].concat();
        let files = fixture::cached("datadir", &recipe, |files, capture| {
            let home = Bucket::dir();
            let datadir = Bucket::at(home.path("pgdata"));
            let keep = |name| tar("-cf", &files.path(name), datadir.url().as_ref());
            let mut app = App::on(PGLITE, &datadir);
            app.ask("sql", "CREATE TABLE fixed AS SELECT generate_series(1, 2000) n");
            app.ask("sql", "VACUUM FREEZE fixed");
            app.transfer(STOPPED_AT as u32);
            app.ask("close", ());
            keep("stopped");
            app.ask("open", datadir.url());
            app.transfer((KILLED_AT - STOPPED_AT) as u32);
            app.ask("dump", json!([files.path("dump.tgz"), "gzip"]));
            let sql = "SELECT pg_relation_filepath('transfers') a, pg_relation_filepath('fixed') b";
            files.put_json("paths.json", &app.ask("sql", sql)[0]);
            drop(app);
            keep("killed");
            capture(peer::Commit { seq: 0, committed_at: String::new(), digest: String::new() });
        });
        let (files, paths) = (files[0].bucket(), files[0].bucket().json("paths.json"));
        let path = |name: &str| paths[name].as_str().unwrap().to_owned();
        States { transfers: path("a"), unchanged: path("b"), files }
    }

    /// `name` is `stopped`, `killed`, or `dump.tgz`, which is of the killed state.
    pub fn copy_to(&self, name: &str, place: impl AsRef<Path>) -> Bucket {
        let _ = fs::remove_dir_all(&place);
        if name == "dump.tgz" {
            fs::copy(self.files.path(name), &place).unwrap();
        } else {
            fs::create_dir(&place).unwrap();
            tar("-xf", &self.files.path(name), place.as_ref());
        }
        Bucket::at(place)
    }
}

/// A datadir needs its empty directories, which a fixture does not keep.
fn tar(flags: &str, file: &Path, dir: &Path) {
    let mut tar = Command::new("tar");
    assert!(tar.arg(flags).arg(file).arg("-C").arg(dir).arg(".").status().unwrap().success());
}

/// A copy of a state, the directory that holds it, and an empty secondary.
pub fn set_up(name: &str) -> (Bucket, Bucket, Bucket) {
    let home = Bucket::dir();
    (States::get().copy_to(name, home.path("pgdata")), home, Bucket::dir())
}

pub fn status(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["status", "--json"]).primary(primary).secondary(cold)
}

pub fn verify(cold: &Bucket) -> Archiver {
    archiver(["verify", "--json"]).secondary(cold)
}

/// A command that boots the backup on the app's PGlite.
pub fn inside(words: &[&str], cold: &Bucket) -> Archiver {
    let app = peer::app_dir(PGLITE);
    archiver(words).secondary(cold).under(["env".as_ref(), "-C".as_ref(), app.as_path()])
}

/// The WAL file that an entry's commit ends in, and where in it.
pub fn end_of_wal(entry: &Value) -> (String, usize) {
    let end = entry["commitSeq"].as_u64().unwrap();
    (format!("pg_wal/0000000100000000{:08X}", end >> 24), (end % (1 << 24)) as usize)
}
