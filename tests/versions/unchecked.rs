//! A Postgres that we do not know, and backups that were stored before we knew theirs.

use serde_json::{Value, json};

use crate::{
    fixtures::{COMPACTION, history, latest, with_pgvector},
    helpers::*,
    support::{
        archive::{PAGE, TABLE_FILE, Tar, edit_snapshot},
        *,
    },
};

fn status(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["status"]).primary(primary).secondary(cold)
}

fn version_check(primary: &Bucket) -> Value {
    let doctor = archiver(["doctor", "--json"]).primary(primary);
    let checks = doctor.secondary(&Bucket::dir()).run().ok().json()["checks"].take();
    let mut checks = checks.as_array().unwrap().iter();
    checks.find(|check| check["name"] == "postgres version").unwrap().clone()
}

/// Backs up, and leaves in the entry what an archiver that did not know the version recorded.
fn stored_unchecked(primary: &Bucket) -> Bucket {
    let cold = Bucket::dir();
    backup(primary, &cold).run();
    remove_from_entry(&cold, &["startLsn", "lastRecord", "damaged", "unknownLayout"]);
    cold
}

fn remove_from_entry(cold: &Bucket, fields: &[&str]) {
    cold.edit_json(INDEX, |index| {
        let entry = &mut index["backups"][0];
        for &field in fields {
            entry.as_object_mut().unwrap().remove(field);
        }
        cold.put_json(&sidecar(key(entry)), entry);
    });
}

/// Sets a field of Postgres 19's `pg_control`, and mends its CRC.
fn set_in_control(tar: &mut Tar, at: usize, value: u32) {
    const CRC_AT: usize = 308;
    let control = tar.data("global/pg_control");
    control[at..][..4].copy_from_slice(&value.to_le_bytes());
    let crc = crc32c::crc32c(&control[..CRC_AT]);
    control[CRC_AT..][..4].copy_from_slice(&crc.to_le_bytes());
}

/// Makes Postgres 19 a Postgres 20 that has another WAL magic and the same `pg_control`.
fn make_next_major(tar: &mut Tar) {
    *tar.data("PG_VERSION") = b"20\n".into();
    for name in tar.wal_files() {
        let pages = tar.data(name.trim_start_matches('/')).chunks_mut(PAGE);
        pages.filter(|page| page.starts_with(&[0x22, 0xD1])).for_each(|page| page[0] = 0x30);
    }
}

#[test]
fn an_unknown_version_is_backed_up_and_called_unchecked_by_verify_status_and_doctor() {
    let primary = latest("0.6.3").copy();
    assert_eq!(version_check(&primary)["status"], "ok");
    edit_snapshot(&primary, |tar| {
        tar.data("global/pg_control")[8..12].copy_from_slice(&9900_u32.to_le_bytes());
        let versions = tar.0.iter_mut().filter(|file| file.name().ends_with("PG_VERSION"));
        versions.for_each(|file| file.data = b"99\n".into());
    });
    let check = version_check(&primary);
    assert_eq!(check["status"], "warning");
    assert!(check["detail"].as_str().unwrap().contains("Postgres 99 is backed up unchecked"));

    let cold = backed_up(&primary);
    let verdict = verify(&cold).run().ok().says("unchecked").json()["results"][0].take();
    assert_eq!([&verdict["status"], &verdict["pagesChecked"]], [&json!("unchecked"), &json!(0)]);
    let run = status(&primary, &cold).run().ok().prints("Unchecked: ").prints("Postgres 99");
    assert!(!run.stdout.contains("Healthy"), "{run}");

    archive_wal(&primary, &cold).run().fails(1).says("upgrade");
    assert_eq!(cold.archives().len(), 1);
    Datadir::restored(&cold);
}

#[test]
fn verify_checks_a_backup_that_was_stored_unchecked() {
    for pglite in ["0.2.17", "0.4.6", "0.6.3"] {
        let primary = latest(pglite).copy();
        let cold = stored_unchecked(&primary);
        status(&primary, &cold).run().ok().prints("Unchecked: ").prints("archiver verify");
        assert_eq!(verify(&cold).run().ok().json()["results"][0]["status"], "sound");
        status(&primary, &cold).run().ok().prints("Healthy: ");

        edit_snapshot(&primary, |tar| tar.data(TABLE_FILE)[PAGE..][..200].fill(0xA5));
        let cold = stored_unchecked(&primary);
        verify(&cold).run().exits(3).says("base/5/1255 block 1");
        status(&primary, &cold).run().exits(3);
    }
}

#[test]
fn the_follower_takes_a_new_base_where_the_backup_was_stored_unchecked() {
    let states = history("0.6.3");
    let [.., earlier, last] = &states[..] else { unreachable!() };
    let cold = stored_unchecked(&earlier.bucket());
    for state in [earlier, earlier, last] {
        let pass = archive_wal(&state.bucket(), &cold).run().ok().json();
        assert_eq!(pass["archived"]["commitSeq"], state.commit.seq);
    }
    let is_base = |entry: &&Value| entry["startLsn"].is_string();
    assert_eq!(cold.entries().iter().filter(is_base).count(), 1);
    let datadir = Datadir::new();
    restore(&cold, &datadir).arg("--latest").run().ok();
    assert_eq!(peer::digest_on("0.6.3", &datadir), last.commit.digest);
}

#[test]
fn a_new_major_that_keeps_its_control_version_is_unchecked_and_keeps_all_its_wal() {
    let states = history("0.6.3");
    for (method, version_comes_last) in [("stream", false), ("stream", true), ("datadir", false)] {
        let (primary, cold) = (states[COMPACTION].copy(), Bucket::dir());
        edit_snapshot(&primary, |tar| {
            make_next_major(tar);
            if version_comes_last {
                let version = tar.0.remove(tar.position("PG_VERSION"));
                tar.0.push(version);
            }
        });
        let run = backup(&primary, &cold).args(["--method", method]).run();
        let entry = run.says("not Postgres 20").outcome("created");
        assert_eq!(verify(&cold).run().ok().json()["results"][0]["status"], "unchecked");
        let mut snapshot = Tar::read(&primary, &primary.snapshot_key());
        let mut stored = Tar::read(&cold, key(&entry));
        assert!(!snapshot.wal_files().is_empty());
        for name in snapshot.wal_files() {
            let name = name.trim_start_matches('/');
            assert!(stored.data(name) == snapshot.data(name), "{method} changed {name}");
        }
    }

    let with_segments = latest("0.6.3").copy();
    edit_snapshot(&with_segments, make_next_major);
    assert_eq!(version_check(&with_segments)["status"], "warning");
    let cold = backed_up(&with_segments);
    status(&with_segments, &cold).run().ok().prints("Unchecked: ").prints("not Postgres 20");
    Datadir::restored(&cold);
}

#[test]
fn an_unknown_layout_of_a_known_major_is_named_and_not_backed_up_again_and_again() {
    let (revision, block_size) = ((8, 1906, "version 1906"), (224, 16384, "unusual block"));
    for (at, value, why) in [revision, block_size] {
        let primary = latest("0.6.3").copy();
        edit_snapshot(&primary, |tar| set_in_control(tar, at, value));
        let check = version_check(&primary);
        assert_eq!(check["status"], "warning");
        assert!(check["detail"].as_str().unwrap().contains(why), "{check}");

        // An entry that does not name the layout costs one more backup, which does.
        for (cold, archives) in [(backed_up(&primary), 1), (stored_unchecked(&primary), 2)] {
            for _ in 0..2 {
                archive_wal(&primary, &cold).run().fails(1).says("cannot follow the WAL");
                assert_eq!(cold.archives().len(), archives);
            }
            status(&primary, &cold).run().ok().prints("Unchecked: ").prints(why);
        }
        let cold = stored_unchecked(&primary);
        verify(&cold).run().ok().says(why);
        status(&primary, &cold).run().ok().prints("Unchecked: ").prints(why);
    }
}

#[test]
fn an_adopted_archive_without_a_description_has_been_checked() {
    let (primary, cold) = (fixture::small().bucket(), Bucket::dir());
    peer::backup(&primary, &cold);
    cold.delete(INDEX);
    assert_eq!(backup(&primary, &cold).run().outcome("adopted")["checkedLater"], true);
    status(&primary, &cold).run().ok().prints("Healthy: ");
    // The first release adopted without this field.
    remove_from_entry(&cold, &["checkedLater"]);
    status(&primary, &cold).run().ok().prints("Healthy: ");

    let (primary, cold) = (with_pgvector(), Bucket::dir());
    let ours = backup(&primary, &Bucket::dir()).run().outcome("created");
    cold.put(key(&ours), primary.get(&primary.snapshot_key()));
    backup(&primary, &cold).run().outcome("adopted");
    status(&primary, &cold).run().ok().prints("Healthy: ");
}

#[test]
fn doctor_says_where_there_are_no_page_checksums() {
    let detail = |pglite| version_check(&latest(pglite).bucket())["detail"].take();
    assert!(detail("0.4.6").as_str().unwrap().contains("this database has no page checksums"));
    assert_eq!(detail("0.6.3"), "Postgres 19 is supported");
}
