//! `prune` on made-up indexes: what it keeps, why, and what it leaves in the store.

mod support;

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};
use support::index::{FILLER, daily, days_ago, entry, keys_of, reasons, stamp, time, with};
use support::*;

/// The plan at `now`.
#[track_caller]
fn plan(cold: &Bucket, now: DateTime<Utc>, rules: &[&str]) -> Value {
    let command = prune(cold).args(["--dry-run", "--now", &stamp(now)]);
    command.args(rules).run().ok().json()
}

fn sorted(items: &Value) -> Vec<String> {
    let mut keys = keys(items);
    keys.sort();
    keys
}

#[test]
fn prune_deletes_what_no_rule_wants_and_a_dry_run_shows_the_same_plan() {
    let entries = daily(5, days_ago(1));
    let cold = index::secondary(&entries);
    cold.put(&sidecar(key(&entries[0])), entries[0].to_string());
    let before = cold.contents();
    let command = || prune(&cold).args(["--keep-last", "2"]);

    let planned = command().arg("--dry-run").run().ok().json();
    assert_eq!(cold.contents(), before);
    let pruned = command().run().ok().json();

    for result in [planned, pruned] {
        assert_eq!(sorted(&result["deleted"]), keys_of(&entries[..3]));
        assert_eq!(sorted(&result["kept"]), keys_of(&entries[3..]));
        assert_eq!(reasons(&result, &entries[3]), ["keep-last"]);
        assert_eq!(result["bytesFreed"], 3 * FILLER.len());
    }
    assert_eq!(cold.entries(), entries[3..]);
    assert!(!cold.has(&sidecar(key(&entries[0]))));
    cold.assert_consistent();
    assert_eq!(command().run().ok().json()["deleted"], json!([]));
}

#[test]
fn prune_keeps_the_union_of_the_rules_and_gives_each_reason() {
    let (cases, now) = (
        [
            ("2023-12-31T12:00:00Z", vec![]),
            ("2024-12-30T12:00:00Z", vec![]),
            ("2024-12-31T12:00:00Z", vec!["gfs-yearly"]),
            ("2025-11-30T12:00:00Z", vec!["gfs-monthly"]),
            ("2025-12-28T12:00:00Z", vec!["gfs-weekly"]),
            // A Wednesday: its ISO week goes on into the next year.
            ("2025-12-31T12:00:00Z", vec!["gfs-monthly", "gfs-yearly"]),
            ("2026-01-01T12:00:00Z", vec![]),
            ("2026-01-02T12:00:00Z", vec!["gfs-daily"]),
            ("2026-01-03T09:00:00Z", vec![]),
            ("2026-01-03T09:59:00Z", vec!["gfs-hourly"]),
            ("2026-01-03T11:00:00Z", vec!["keep-last"]),
        ],
        time("2026-01-03T12:00:00Z"),
    );
    let mut entries: Vec<_> = (1..).zip(&cases).map(|(n, c)| entry(n, time(c.0))).collect();
    entries.push(entry(99, time("2026-01-03T11:30:00Z")));
    let rules = "--keep-last 2 --gfs-hourly 2 --gfs-daily 2 --gfs-weekly 2 --gfs-monthly 3 \
                 --gfs-yearly 3";
    let rules: Vec<_> = rules.split_whitespace().collect();
    let result = plan(&index::secondary(&entries), now, &rules);
    for (entry, (at, expected)) in entries.iter().zip(cases) {
        assert_eq!(reasons(&result, entry), expected, "{at}");
    }
}

#[test]
fn the_age_limit_is_inclusive() {
    let now = time("2026-06-30T12:00:00Z");
    let limit = now - TimeDelta::days(7);
    let just_over = limit - TimeDelta::milliseconds(1);
    let entries = [entry(1, just_over), entry(2, limit), entry(3, now)];
    let result = plan(&index::secondary(&entries), now, &["--max-age-days", "7"]);
    assert_eq!(keys(&result["deleted"]), [key(&entries[0])]);
    assert_eq!(reasons(&result, &entries[1]), ["max-age"]);
}

#[test]
fn the_newest_stays_when_every_backup_is_too_old() {
    let entries = index::series(3, TimeDelta::hours(1), days_ago(30));
    let cold = index::secondary(&entries);
    let result = prune(&cold).args(["--max-age-days", "7"]).run().ok().json();
    assert!(reasons(&result, &entries[2]).contains(&"newest".into()));
    assert_eq!(cold.entries(), entries[2..]);
}

#[test]
fn a_backup_dated_2099_stays_with_a_warning_and_takes_no_slot() {
    let real = daily(10, days_ago(1));
    let all_clocks_wrong = entry(11, time("2099-01-01T00:00:00Z"));
    let writer_clock_wrong = |days| {
        let created = json!({"createdAt": stamp(days_ago(days))});
        with(all_clocks_wrong.clone(), created)
    };
    for odd in [writer_clock_wrong(0), writer_clock_wrong(20), all_clocks_wrong.clone()] {
        let cold = index::secondary(&[&real[..], std::slice::from_ref(&odd)].concat());
        let run = prune(&cold).args(["--keep-last", "3"]).run().ok();
        let result = run.says("warn").says("2099").json();
        assert_eq!(sorted(&result["deleted"]), keys_of(&real[..7]));
        assert!(reasons(&result, &odd).contains(&"future-dated".into()));
    }
}

#[test]
fn two_minutes_ahead_is_normal() {
    let entries = daily(5, Utc::now() + TimeDelta::minutes(2));
    let cold = index::secondary(&entries);
    let result = prune(&cold).args(["--keep-last", "3"]).run().ok().json();
    assert_eq!(result["warnings"], json!([]));
    assert_eq!(cold.entries(), entries[2..]);
}

#[test]
fn the_hosts_time_zone_changes_nothing() {
    let entries = [entry(1, time("2026-03-31T22:00:00Z")), entry(2, time("2026-03-31T23:00:00Z"))];
    let cold = index::secondary(&entries);
    // The last is London's rule spelt out, for hosts without a zone database.
    for zone in ["UTC", "Europe/London", "GMT0BST,M3.5.0/1,M10.5.0"] {
        let rules = ["--dry-run", "--gfs-daily", "2", "--gfs-monthly", "2"];
        let result = prune(&cold).args(rules).env("TZ", zone).run().ok().json();
        assert_eq!(keys(&result["deleted"]), [key(&entries[0])], "{zone}");
    }
}

#[test]
fn the_window_keeps_the_state_before_a_drop_on_a_long_idle_database_for_seven_more_days() {
    let (history, cold) = (fixture::history(), Bucket::dir());
    for (state, days) in [(&history[4], 90), (&history[5], 60)] {
        let primary = state.copy_at(days_ago(days));
        backup(&primary, &cold).run().outcome("created");
    }
    cold.edit_json(INDEX, |index| {
        for entry in index["backups"].as_array_mut().unwrap() {
            entry["createdAt"] = entry["committedAt"].clone();
            entry["observedAt"] = entry["committedAt"].clone();
        }
    });
    let [older, before_drop] = cold.entries().try_into().unwrap();
    let (window, dropped_at) = (["--window-days", "7"], Utc::now());
    let dropped = history[6].copy_at(dropped_at);

    let result = backup(&dropped, &cold).args(window).run().ok().json();
    assert_eq!(keys(&result["retention"]["deleted"]), [key(&older)]);
    assert_eq!(reasons(&result["retention"], &before_drop), ["window"]);
    let after = |hours| plan(&cold, dropped_at + TimeDelta::hours(hours), &window);
    assert_eq!(after(7 * 24 - 1)["deleted"], json!([]));
    assert_eq!(keys(&after(7 * 24 + 1)["deleted"]), [key(&before_drop)]);

    let target = Datadir::new();
    restore(&cold, &target).args(["--seq", "6"]).run().ok();
    assert_eq!(target.digest(), history[5].commit.digest);
}

#[test]
fn prune_keeps_the_last_backup_of_a_wiped_primary_until_keep_generations_releases_it() {
    let entries: Vec<_> = [("a", 50), ("a", 51), ("b", 7), ("b", 8), ("c", 1), ("c", 2)]
        .into_iter()
        .zip((1..=6).rev())
        .map(|((generation, seq), days)| {
            let generation = json!({"sourceGeneration": generation.repeat(16)});
            with(entry(seq, days_ago(days)), generation)
        })
        .collect();
    let cold = index::secondary(&entries);
    let kept = |wanted: &[usize]| Vec::from_iter(wanted.iter().map(|&n| entries[n].clone()));

    let result = prune(&cold).args(["--keep-last", "1"]).run().ok().json();
    assert_eq!(reasons(&result, &entries[1]), ["last-of-generation"]);
    assert_eq!(cold.entries(), kept(&[1, 3, 5]));

    let rules = ["--keep-last", "1", "--keep-generations", "2"];
    prune(&cold).args(rules).run().ok();
    assert_eq!(cold.entries(), kept(&[3, 5]));
}

#[test]
fn a_backup_under_its_minimum_storage_duration_is_held_from_when_it_was_stored() {
    let stored = time("2026-01-10T00:00:00Z");
    let old = entry(1, time("2025-01-01T00:00:00Z"));
    let old = with(old, json!({"createdAt": stamp(stored)}));
    let cold = index::secondary(&[old.clone(), entry(2, time("2026-01-11T00:00:00Z"))]);
    let rules = ["--keep-last", "1", "--min-storage-days", "180"];
    let free_at = stored + TimeDelta::days(180);

    let held = plan(&cold, free_at - TimeDelta::hours(1), &rules);
    assert_eq!(keys(&held["blocked"]), [key(&old)]);
    assert_eq!(time(held["blocked"][0]["until"].as_str().unwrap()), free_at);
    assert_eq!((keys(&held["kept"]).len(), &held["deleted"]), (1, &json!([])));

    let released = plan(&cold, free_at + TimeDelta::seconds(1), &rules);
    assert_eq!(keys(&released["deleted"]), [key(&old)]);

    let unguarded = [&rules[..], &["--no-min-storage-guard"]].concat();
    let early = plan(&cold, stored + TimeDelta::days(2), &unguarded);
    assert_eq!(keys(&early["deleted"]), [key(&old)]);
}

#[test]
fn a_policy_that_would_churn_under_the_minimum_storage_duration_gets_a_warning() {
    let entries = daily(10, days_ago(1));
    let cold = index::secondary(&entries);
    let run = |max_age| {
        let rules = ["--min-storage-days", "90", "--max-age-days", max_age];
        prune(&cold).args(rules).run().ok()
    };
    run("7").says("warn").says("minimum storage");
    assert_eq!(run("120").json()["warnings"], json!([]));
    assert_eq!(cold.entries(), entries);
}

#[test]
fn rules_that_are_all_zero_or_misspelt_are_exit_2_and_delete_nothing() {
    let cold = index::secondary(&daily(3, days_ago(1)));
    let (before, primary) = (cold.contents(), fixture::small().bucket());
    let settings = Bucket::dir();
    settings.put("typo.toml", "keep-last = 1\ngfs-dayly = 30\n");
    let config = format!("--config={}/typo.toml", settings.url());
    for args in [
        vec!["--keep-last", "0"],
        vec!["--keep-last=0", "--max-age-days=0", "--gfs-daily=0"],
        vec!["--keep-last=-1"],
        vec!["--keep-last", "1", "--gfs-dayly", "30"],
        vec![&config],
    ] {
        prune(&cold).args(&args).run().fails(2);
        backup(&primary, &cold).args(&args).run().fails(2);
    }
    assert_eq!(cold.contents(), before);
}

#[test]
fn a_made_up_time_is_allowed_only_in_a_dry_run() {
    let cold = index::secondary(&daily(3, days_ago(1)));
    let args = ["--max-age-days", "7", "--now", "2099-01-01T00:00:00Z"];
    prune(&cold).args(args).run().fails(2).says("--dry-run");
    assert_eq!(cold.entries().len(), 3);
}

#[test]
fn the_largest_rules_keep_everything() {
    let cold = index::secondary(&daily(3, days_ago(1)));
    for rule in ["--max-age-days", "--window-days", "--gfs-yearly"] {
        let most = u32::MAX.to_string();
        let args = [rule, &most, "--min-storage-days", &most];
        prune(&cold).args(args).run().ok();
    }
    assert_eq!(cold.entries().len(), 3);
}

#[test]
fn an_entry_whose_object_is_gone_does_not_cost_the_last_sound_backup() {
    let entries = daily(3, days_ago(1));
    let cold = index::secondary(&entries);
    cold.delete(key(&entries[2]));
    prune(&cold).args(["--keep-last", "1"]).run();
    assert_eq!(cold.archives(), [key(&entries[1])]);
}

#[test]
fn a_tombstone_is_finished_and_its_key_is_never_listed_again() {
    let entries = daily(3, days_ago(1));
    let (dead, cold) = (&entries[0], index::secondary(&entries));
    cold.put_json(&sidecar(key(dead)), dead);
    let tombstones = json!([{"key": key(dead), "at": stamp(days_ago(0))}]);
    let index = json!({"version": 1, "backups": entries[1..], "tombstones": tombstones});
    cold.put_json(INDEX, &index);

    let result = prune(&cold).args(["--keep-last", "30"]).run().ok().json();
    assert_eq!(result["adopted"], json!([]));
    assert_eq!(cold.entries(), entries[1..]);
    cold.assert_consistent();
}

#[test]
fn an_index_of_100_000_entries_is_listed_appended_to_and_planned() {
    let entries = index::series(100_000, TimeDelta::minutes(5), days_ago(400));
    let cold = index::secondary(&entries[99_999..]);
    // Hard links are the quickest way to make so many files; a file takes at most 65,000.
    for chunk in entries[..99_999].chunks(50_000) {
        let first = cold.path(key(&chunk[0]));
        cold.put(key(&chunk[0]), FILLER);
        for entry in &chunk[1..] {
            std::fs::hard_link(&first, cold.path(key(entry))).unwrap();
        }
    }
    cold.put(INDEX, json!({"version": 1, "backups": entries}).to_string());

    let primary = fixture::small().bucket();
    let added = backup(&primary, &cold).arg("--auto-accept").run().outcome("created");
    let listed = list(&cold).run().ok().json();
    assert_eq!(listed["backups"][100_000], added);
    assert_eq!(listed["damaged"], json!([]));
    let result = plan(&cold, Utc::now(), &["--keep-last", "10"]);
    assert_eq!(keys(&result["deleted"]).len(), 99_991);
}

#[test]
fn a_backup_whose_object_is_gone_takes_no_slot_of_keep_last() {
    let entries = daily(5, days_ago(1));
    let cold = index::secondary(&entries);
    entries[3..].iter().for_each(|entry| cold.delete(key(entry)));
    let pruned = prune(&cold).args(["--keep-last", "2"]).run().ok().json();
    assert_eq!(keys(&pruned["deleted"]), [key(&entries[0])]);
    archiver(["restore", "--dry-run"]).secondary(&cold).run().fails(3).says("missing");
}

#[test]
fn a_later_commit_that_a_wrong_clock_ranked_lower_is_not_deleted() {
    let mut entries = daily(3, days_ago(30));
    entries[2]["observedAt"] = index::stamp(days_ago(400)).into();
    let cold = index::secondary(&entries);
    let pruned = prune(&cold).args(["--max-age-days", "1"]).run().ok().json();
    assert_eq!(keys(&pruned["deleted"]), [key(&entries[0])]);
}
