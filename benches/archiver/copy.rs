//! Copying the 500 MB backup to a second store, compressed and not.

use std::{thread::sleep, time::Duration};

use crate::{
    data,
    measure::{COST_COLUMNS, heading, rounds, time_archiver, time_peer},
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

const MAX_MEGABYTES: f64 = 100.0;

pub fn run() {
    let slow = Proxy::start(s3::endpoint(), |request| {
        if request.body.len() > 1 << 20 {
            sleep(Duration::from_secs(1));
        }
        Action::Pass
    });
    let copy = |cold: &Bucket, vault: &Bucket| {
        let (cost, report) =
            time_archiver(archiver(["copy", "--json"]).secondary(cold).copy_to(vault));
        assert!(cost.megabytes < MAX_MEGABYTES, "a copy took {:.0} MB", cost.megabytes);
        (cost, keys(&report["copied"]).len())
    };
    let first = |cold: &Bucket, vault: &Bucket| {
        let (cost, moved) = copy(cold, vault);
        assert_eq!((moved, copy(cold, vault).1), (1, 0));
        vault.keys().iter().for_each(|key| vault.delete(key));
        cost
    };
    heading(&format!(
        "Copy of 500 MB | Archive MB | {COST_COLUMNS} | Wall / `cp`, `sha256sum`, `sync`"
    ));
    for codec in ["gzip", "none"] {
        let (local, remote) = (Bucket::dir(), s3::bucket());
        let [entry, _] = [&local, &remote].map(|cold| {
            backup(&data::large().bucket(), cold).args(["--codec", codec]).run().outcome("created")
        });
        let (archive, scratch) = (local.path(key(&entry)), Bucket::dir());
        let script = r#"cp "$1" "$2" && sha256sum "$2" && sync "$2""#;
        let [peer, directories, s3, slow_s3] = rounds(|| {
            [
                time_peer(&[&"sh", &"-c", &script, &"sh", &archive, &scratch.path("copy")]),
                first(&local, &Bucket::dir()),
                first(&remote, &s3::bucket()),
                first(&remote, &s3::bucket().via(&slow)),
            ]
        });
        let size = entry["sizeBytes"].as_f64().unwrap() / 1e6;
        for (name, cost) in [("Directories", directories), ("S3", s3), ("S3 to a slow S3", slow_s3)]
        {
            println!("| {name}, {codec} | {size:.0} | {cost} | {:.2} |", cost.wall / peer.wall);
        }
    }
}
