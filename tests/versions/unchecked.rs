//! A Postgres that we do not know, and backups that were stored before we knew theirs.

use serde_json::{Value, json};

use crate::{
    fixtures::{history, latest},
    helpers::*,
    support::{
        archive::{PAGE, TABLE_FILE, edit_snapshot},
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
    cold.edit_json(INDEX, |index| {
        let entry = &mut index["backups"][0];
        for field in ["startLsn", "lastRecord", "damaged"] {
            entry.as_object_mut().unwrap().remove(field);
        }
        cold.put_json(&sidecar(key(entry)), entry);
    });
    cold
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
