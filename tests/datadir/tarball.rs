//! Tarballs from `dumpDataDir()`.

use crate::{
    app::{App, PGLITE},
    helpers::*,
    support::{
        archive::{PAGE, Tar, gunzip, gzip},
        *,
    },
};

fn edit(home: &Bucket, change: impl FnOnce(&mut Tar)) {
    home.edit("pgdata", |bytes| {
        let mut tar = Tar::parse(&gunzip(bytes));
        change(&mut tar);
        *bytes = gzip(&tar.bytes());
    });
}

#[test]
fn a_tarball_backs_up_in_any_order_of_its_files() {
    let (tarball, home, cold) = set_up("dump.tgz");
    let entry = backup(&tarball, &cold).run().outcome("created");
    assert_eq!(entry["source"], "tarball");
    status(&tarball, &cold).run().ok();
    archiver(["doctor"]).primary(&tarball).secondary(&cold).run().ok().prints("a tarball");

    edit(&home, |tar| tar.0.reverse());
    backup(&tarball, &cold).run().outcome("unchanged");
    let other = Bucket::dir();
    assert_eq!(backup(&tarball, &other).run().outcome("created")["commitSeq"], entry["commitSeq"]);
    assert_eq!(App::start(PGLITE).audit(Datadir::restored(&other)), KILLED_AT);

    home.delete("pgdata");
    backup(&tarball, &cold).run().exits(3).says("vanished");
}

#[test]
fn a_bad_tarball_is_damage_and_another_file_is_refused() {
    let (tarball, home, cold) = set_up("dump.tgz");
    let (wal, end) = end_of_wal(&backup(&tarball, &cold).run().outcome("created"));
    edit(&home, |tar| tar.data(&wal)[end - 2 * PAGE..][..64].fill(0xFF));
    backup(&tarball, &cold).run().exits(3).says("the WAL ends at");
    assert_eq!(cold.entries().len(), 2);

    home.edit("pgdata", |bytes| bytes.truncate(bytes.len() / 2));
    backup(&tarball, &cold).run().fails(3).says("cut short");
    home.put("pgdata", "");
    backup(&tarball, &cold).run().fails(3).says("an empty file");
    home.put("pgdata", "-- a dump in SQL\n");
    backup(&tarball, &cold).run().fails(1).says("nor a tarball from dumpDataDir()");
    assert_eq!(cold.entries().len(), 2);
}
