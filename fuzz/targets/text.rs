//! Times, URLs, and the JSON of manifests, indexes and pins.

use serde_json::json;

use crate::{
    postgres::lsn::Lsn,
    primary::manifest::State,
    retention::{Policy, retain, usual_interval},
    secondary::{index::Index, keys, pins::Pin},
    store::{Role, check_key, location::Location},
    text,
    time::{self, Stamp, Time},
};

fn seeds(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// Whatever is read as a time or an LSN can be stored, and reads back the same.
pub(super) fn time(input: &[u8]) -> bool {
    let Ok(text) = text::decode(input) else { return false };
    assert!(!text::printable(&text).contains(char::is_control));
    let lsn = text.parse::<Lsn>().inspect(|lsn| assert_eq!(lsn.to_string().parse(), Ok(*lsn)));
    let stored = Stamp::try_from(text.to_string()).map(|stamp| stamp.time());
    let typed = time::parse(&text);
    if let (Ok(stored), Ok(typed)) = (&stored, &typed) {
        assert_eq!(stored, typed);
    }
    let Ok(time) = stored.or(typed) else { return lsn.is_ok() };
    for time in [time, time::days_before(time, 7), time::days_after(time, u32::MAX)] {
        let stamp = Stamp::from(time);
        assert_eq!(Stamp::try_from(stamp.to_string()), Ok(stamp));
    }
    true
}

pub(super) fn time_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "2026-06-13T18:32:00.123+05:30",
        "2026-06-13 14:32:00,5 -0400 EDT",
        "[13/Jun/2026:20:32:00 \u{2212}0200]",
        "Sat, 13 Jun 2026 18:32:00 GMT",
        "1h 15min ago",
        "1/16EDB38",
    ])
}

const SECRET: &str = "hunter2";

/// A URL's password is repeated nowhere, and no prefix leaves its bucket.
pub(super) fn url(input: &[u8]) -> bool {
    let url = String::from_utf8_lossy(input);
    let parsed = Location::parse(&url, Role::Secondary);
    let told = match &parsed {
        Ok(Location::Dir(_)) => return true,
        Ok(location) => format!("{location:?}"),
        Err(error) => format!("{error:#}"),
    };
    let password = url::Url::parse(&url).ok().and_then(|url| url.password().map(str::to_owned));
    assert!(password.is_none_or(|it| !it.contains(SECRET)) || !told.contains(SECRET), "{told}");
    if let Ok(Location::Cloud { prefix, .. }) = &parsed {
        assert!(prefix.split('/').all(|part| part != ".."), "{told}");
    }
    if let Some((scheme, rest)) = url.split_once("://").filter(|_| parsed.is_ok()) {
        let with_password = format!("{scheme}://user:{SECRET}@{rest}");
        let refusal = Location::parse(&with_password, Role::Secondary).unwrap_err();
        assert!(!format!("{refusal:#}").contains(SECRET));
    }
    parsed.is_ok()
}

pub(super) fn url_seeds() -> Vec<Vec<u8>> {
    seeds(&["/var/cold", "file:///a%20b", "s3://cold/a b/c/", "S3://cold.1/hunter2"])
}

/// A manifest that is accepted has safe keys and no gap in its WAL.
pub(super) fn manifest(input: &[u8]) -> bool {
    let manifest = match State::parse(input, "manifest.json") {
        Ok(State::Committed(manifest)) => manifest,
        other => return other.is_ok(),
    };
    check_key(&manifest.snapshot).unwrap();
    check_key(&keys::stem(&manifest.commit)).unwrap();
    let mut reached = manifest.flush_lsn;
    for segment in &manifest.segments {
        check_key(&segment.key).unwrap();
        assert!(manifest.layout.is_some() && reached == Some(segment.start_lsn));
        reached = Some(Lsn(segment.start_lsn.0 + segment.size()));
    }
    assert_eq!(reached, manifest.end_lsn());
    let ends: Vec<_> = manifest.commit_ends().collect();
    assert!(ends.is_sorted_by(|one, next| one.0 < next.0 && one.1 <= next.1), "{ends:?}");
    true
}

pub(super) fn manifest_seeds() -> Vec<Vec<u8>> {
    let manifest = json!({
        "version": 2, "generation": "g", "commitSeq": 3, "fencingToken": 1,
        "committedAt": "2026-06-13T02:00:05.123Z", "snapshot": "generations/g/snapshot-1-t1.tar.gz",
        "walFlushLsn": "0/100", "walSegmentBytes": 16384, "walTimeline": 1,
        "walSegments": [
            { "key": "a/1.seg", "startLsn": "0/100", "endLsn": "0/110", "crc32": 1 },
            { "key": "a/2.seg", "startLsn": "0/110", "endLsn": "0/120", "crc32": 2 },
        ],
    });
    let moved = r#"{"movedTo": "postgres://user:hunter2@host/db"}"#;
    let utf16 = "\u{FEFF}".encode_utf16().chain(moved.encode_utf16()).flat_map(u16::to_le_bytes);
    vec![manifest.to_string().into(), moved.into(), utf16.collect()]
}

/// An index that is accepted can be written back without loss, and retention keeps its newest backup.
pub(super) fn index(input: &[u8]) -> bool {
    let Ok(index) = Index::parse(input, "index.json") else { return false };
    let written = serde_json::to_vec(&index).unwrap();
    let again = Index::parse(&written, "index.json").unwrap();
    assert_eq!((again.backups(), again.known_keys()), (index.backups(), index.known_keys()));
    assert!(index.known_keys().iter().all(|key| key.starts_with(keys::DIR) && *key != keys::INDEX));

    let one = Some(1);
    let policy = Policy {
        max_age_days: one,
        window_days: one,
        gfs_hourly: one,
        gfs_weekly: one,
        keep_generations: one,
        min_storage_days: one,
        ..Policy::default()
    };
    let now = Time::from_timestamp(1_800_000_000, 0).unwrap();
    let plan = retain(index.backups(), &policy, now);
    assert_eq!(plan.kept.len() + plan.blocked.len() + plan.deleted.len(), index.backups().len());
    assert_eq!(plan.kept.last().map(|kept| &kept.key), index.newest().map(|entry| &entry.key));
    assert!(usual_interval(index.backups()).num_seconds() >= 0);
    true
}

pub(super) fn index_seeds() -> Vec<Vec<u8>> {
    let entry = |day: u32| {
        let at = format!("2026-06-1{day}T02:00:05Z");
        json!({
            "key": format!("backups/{day}.tar"), "commitSeq": day, "committedAt": at, "createdAt": at,
            "sizeBytes": 9, "codec": "none", "sourceGeneration": format!("g{}", day / 2),
        })
    };
    let mut ours = entry(1);
    let added = json!({
        "sha256": "ab".repeat(32), "rankedAt": "2026-06-13T02:00:05.123+02:00", "method": "stream",
        "startLsn": "0/1", "endLsn": "0/2", "lockedUntil": "2036-06-13T02:00:05Z", "other": [1.5],
        "damaged": { "origin": "source", "reason": "why", "block": 1 },
    });
    ours.as_object_mut().unwrap().extend(added.as_object().unwrap().clone());
    let indexes = [
        json!({ "version": 1, "backups": ([1, 2, 3, 4].map(entry)) }),
        json!({
            "version": 1, "backups": [ours], "walFloor": { "window": 1, "lsn": "0/1", "chunk": 1 },
            "tombstones": [{ "key": "backups/0.tar", "at": "2026-06-13T02:00:05Z" }], "other": null,
        }),
    ];
    indexes.map(|index| index.to_string().into()).into()
}

/// A pin that is accepted has a safe key, also once it is renamed, and reads back the same.
pub(super) fn pin(input: &[u8]) -> bool {
    let Ok(pin) = serde_json::from_slice::<Pin>(input) else { return false };
    for name in [pin.name.clone(), pin.dated_name()] {
        check_key(&name.key()).unwrap();
        assert_eq!(name.as_str().parse(), Ok(name));
    }
    assert_eq!(serde_json::from_slice::<Pin>(&serde_json::to_vec(&pin).unwrap()).unwrap(), pin);
    true
}

pub(super) fn pin_seeds() -> Vec<Vec<u8>> {
    let pin = json!({
        "name": "before-v2.1", "key": "backups/1.tar", "generation": "g", "commitSeq": 1,
        "committedAt": "2026-06-13T02:00:05Z", "pinnedAt": "2026-06-13T02:00:05.123+02:00",
    });
    vec![pin.to_string().into()]
}
