//! What only a directory has: links, owners, a disk that fills, and a store that is made on first use.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use serde_json::json;

use crate::support::index::{daily, days_ago};
use crate::support::*;

#[test]
fn a_dry_run_into_a_directory_that_is_not_there_yet_creates_nothing() {
    let (primary, parent) = (fixture::small().bucket(), Bucket::dir());
    let dry_run = |path| {
        let cold = Bucket::at(parent.path(path));
        backup(&primary, &cold).args(["--dry-run", "--keep-last", "1"]).run()
    };
    dry_run("cold").ok().prints("would be backed up");
    dry_run("unmounted/cold").fails(1).says("does not exist");
    assert_eq!(fs::read_dir(parent.path("")).unwrap().count(), 0);
}

#[test]
fn links_that_loop_are_not_followed_and_others_are() {
    let (cold, elsewhere) = (Bucket::dir(), Bucket::dir());
    index::store(&cold, &daily(1, days_ago(1)));
    elsewhere.put("stray.tar", "bytes");
    for (link, target) in [("self", "self"), ("here", "."), ("up", ".."), ("dead", "nothing")] {
        symlink(target, cold.path("backups").join(link)).unwrap();
    }
    symlink(elsewhere.path(""), cold.path("backups/away")).unwrap();
    symlink(cold.path("backups"), elsewhere.path("back")).unwrap();

    let pruned = prune(&cold).args(["--keep-last", "1"]).run().ok().json();
    assert_eq!(pruned["unknown"], json!([{"key": "backups/away/stray.tar"}]));
}

#[test]
fn what_is_written_takes_the_directorys_owner_and_stays_open_to_its_group() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    // Only root can give a directory away. Its owner's own umask must hold.
    let is_root = rustix::process::geteuid().is_root();
    if is_root {
        chown(cold.path(""), Some(4711), Some(4712)).unwrap();
    }
    fs::set_permissions(cold.path(""), Permissions::from_mode(0o770)).unwrap();
    let by_hand = |command: Archiver| {
        command.secondary(&cold).under(["sh", "-c", r#"umask 077; exec "$@""#, "sh"]).run().ok()
    };
    by_hand(archiver(["archive-wal"]).primary(&history[1].bucket()));
    by_hand(archiver(["verify"]));

    let service = fs::metadata(cold.path("")).unwrap();
    let names = datadir::walk(&cold.path(""));
    assert!(names.iter().any(|name| name == INDEX));
    for name in names {
        let meta = fs::metadata(cold.path(&name)).unwrap();
        let mode = if meta.is_dir() { 0o770 } else { 0o660 } & if is_root { 0o777 } else { 0o700 };
        let found = (meta.uid(), meta.gid(), meta.mode() & 0o777);
        assert_eq!(found, (service.uid(), service.gid(), mode), "{name}");
    }
}

#[test]
fn with_no_byte_free_a_backup_points_to_prune_and_prune_frees_space() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for state in &history[..3] {
        backup(&state.bucket(), &cold).run().outcome("created");
    }
    let (dir, newest) = (cold.path(""), cold.entries().remove(2));
    backup(&history[3].bucket(), &cold).run_with_no_byte_free(&dir).fails(1).says("archiver prune");
    let pruned = prune(&cold).args(["--keep-last", "1"]).run_with_no_byte_free(&dir).ok().json();
    assert_eq!(keys(&pruned["deleted"]).len(), 2);
    assert_eq!(cold.entries(), [newest]);
    cold.assert_consistent();
}

#[test]
fn other_programs_litter_is_no_archive() {
    let cold = Bucket::dir();
    let entry = backup(&fixture::small().bucket(), &cold).run().outcome("created");
    let name = key(&entry).trim_start_matches("backups/");
    let litter = ["._", ".snapshot/daily/", "@eaDir/", "#recycle/", "~syncthing~"]
        .map(|start| format!("backups/{start}{name}"));
    for key in &litter {
        cold.put(key, "litter");
        cold.put(&sidecar(key), "litter");
    }
    cold.put("backups/._gone.tar.gz.json", "litter");
    cold.put("wal/._00000000000000000001.chunk", "litter");

    assert_eq!(list(&cold).run().ok().json()["unlisted"], json!([]));
    assert_eq!(prune(&cold).args(["--keep-last", "1"]).run().ok().json()["unknown"], json!([]));
    let repaired = archiver(["repair-index", "--json"]).secondary(&cold).run().ok().json();
    assert_eq!([&repaired["ignored"], &repaired["flawed"]], [&json!([]), &json!({})]);
    assert!(litter.iter().all(|key| cold.has(key)));
}
