//! A fleet of unchanged databases on SeaweedFS.

use std::{thread, time::Instant};

use serde_json::json;

use crate::{
    measure::{COST_COLUMNS, heading, time_archiver},
    support::*,
};

const CLIENTS: usize = 16;

pub fn run() {
    let (primary, cold) = (s3::bucket(), s3::bucket());
    let manifest = fixture::small().bucket().json(MANIFEST);
    let (seq, at) =
        (manifest["commitSeq"].as_u64().unwrap(), manifest["committedAt"].as_str().unwrap());
    // An unchanged run reads no snapshot and no archive, so one byte stands in for each backup.
    let fields = json!({"sourceGeneration": manifest["generation"], "sizeBytes": 1});
    let entry = index::with(index::entry(seq, index::time(at)), fields);
    let listing = json!({"version": 1, "backups": [entry]});

    heading(&format!(
        "Databases | {COST_COLUMNS} | ms each | Wall, to only reading each manifest and index"
    ));
    for (had, count) in [(0, 1000), (1000, 10_000)] {
        for_tenants(had..count, |tenant| {
            primary.put_json(&format!("{tenant}/{MANIFEST}"), &manifest);
            cold.put_json(&format!("{tenant}/{INDEX}"), &listing);
            cold.put(&format!("{tenant}/{}", key(&entry)), [0]);
        });
        let (cost, report) = time_archiver(backup(&primary, &cold).arg("--fleet"));
        assert_eq!(report.to_string().matches(r#""outcome":"unchanged""#).count(), count);
        let start = Instant::now();
        for_tenants(0..count, |tenant| {
            primary.get(&format!("{tenant}/{MANIFEST}"));
            cold.get(&format!("{tenant}/{INDEX}"));
        });
        let (each, ratio) =
            (cost.wall * 1000.0 / count as f64, cost.wall / start.elapsed().as_secs_f64());
        println!("| {count} | {cost} | {each:.1} | {ratio:.1} |");
    }
}

pub fn for_tenants(numbers: std::ops::Range<usize>, work: impl Fn(&str) + Sync) {
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            let (mine, work) = (numbers.clone().skip(client).step_by(CLIENTS), &work);
            scope.spawn(move || mine.for_each(|number| work(&format!("tenant-{number:05}"))));
        }
    });
}
