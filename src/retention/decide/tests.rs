use chrono::TimeDelta;
use proptest::{option, prelude::*};

use super::*;
use crate::{
    catalog::{
        resolve::resolve,
        target::{Select, Target},
        testing::{Life, Span, backup, catalog, hour, index_of, lives},
    },
    entry::Replacement,
    retention::retain,
};

fn window_days(days: u32) -> Policy {
    Policy { window_days: Some(days), ..Policy::default() }
}

/// The catalog as it would be read after a prune.
fn pruned(catalog: &Catalog, policy: &Policy, now: Time) -> Catalog {
    let Decision { reasons, wal } = decide(catalog, policy, now);
    let kept = catalog.backups().iter().zip(reasons).filter(|(_, why)| !why.is_empty());
    let mut index = index_of(&kept.map(|(entry, _)| entry.clone()).collect::<Vec<_>>());
    index.keep_wal(&catalog.index.wal_ranges());
    index.keep_wal(&wal);
    let ranges = index.wal_ranges();
    let cut = |window: &Window| {
        let last = window.chunks.last_chunk;
        let range = ranges.iter().find(|it| (it.first_chunk..=it.last_chunk).contains(&last))?;
        let mut window = window.clone();
        if range.window == window.chunks.window {
            window.chunks = WalRange { last_chunk: last, ..*range };
        }
        let lsn = window.chunks.lsn;
        window.bases.retain(|base| base.chunks.lsn >= lsn && index.get(&base.backup.key).is_some());
        Some(window)
    };
    let windows = catalog.windows.iter().filter_map(cut).collect();
    Catalog { index, windows, ..Catalog::default() }
}

fn restores(catalog: &Catalog, generation: &str, select: Select) -> bool {
    let target = Target { select, generation: Some(generation.into()), keys: Vec::new() };
    resolve(catalog, &target, hour(100_000)).is_ok()
}

#[test]
fn an_earlier_generation_keeps_the_wal_to_its_last_commit_while_later_wal_goes() {
    let backups = [backup("a", 1, 1), backup("b", 0, 10), backup("b", 5, 100), backup("b", 9, 900)];
    let spans = [
        Span { from: &backups[0], to_seq: 8, to_hour: 8 },
        Span { from: &backups[1], to_seq: 9, to_hour: 900 },
    ];
    let catalog = catalog(&backups, &spans);
    let chunks = |policy: &Policy| {
        let kept = decide(&catalog, policy, hour(901)).wal;
        Vec::from_iter(kept.iter().map(|it| (it.first_chunk, it.last_chunk)))
    };
    assert_eq!(chunks(&window_days(14)), [(1, 8), (14, 18)]);
    assert_eq!(chunks(&Policy { keep_generations: Some(1), ..window_days(14) }), [(14, 18)]);
}

#[test]
fn two_databases_that_take_turns_prune_nothing() {
    let mark = |returned| Some(Replacement { replaces: "a".into(), returned });
    let backups = [
        backup("a", 1, 1),
        Entry { unaccepted: mark(false), ..backup("b", 1, 2) },
        Entry { unaccepted: mark(true), ..backup("a", 2, 3) },
        Entry { unaccepted: mark(true), ..backup("b", 2, 4) },
    ];
    let policy = Policy { keep_last: Some(1), keep_generations: Some(1), ..Policy::default() };
    let reasons = decide(&catalog(&backups, &[]), &policy, hour(5)).reasons;
    assert_eq!(reasons[..3], [[Reason::Unaccepted]; 3]);
}

fn policies() -> impl Strategy<Value = Policy> {
    let rule = || option::of(1..4_u32);
    (rule(), option::weighted(0.8, 1..12_u32), rule(), rule()).prop_map(
        |(keep_last, window_days, gfs_weekly, keep_generations)| Policy {
            keep_last,
            window_days,
            gfs_weekly,
            keep_generations,
            ..Policy::default()
        },
    )
}

proptest! {
    #[test]
    fn a_kept_generation_keeps_its_last_commit(life in lives(), policy in policies(), days in 0..40_i64) {
        let now = life.end + TimeDelta::days(days);
        let once = pruned(&life.catalog, &policy, now);
        let twice = pruned(&once, &policy, now + TimeDelta::days(40));
        let limit = policy.keep_generations.map_or(usize::MAX, |count| count as usize);
        for name in life.catalog.generations().into_iter().take(limit) {
            let last = life.archived.iter().rfind(|it| it.generation == name).unwrap();
            for catalog in [&once, &twice] {
                prop_assert!(restores(catalog, name, Select::Seq(last.commit_seq)), "{last}");
            }
        }
    }

    #[test]
    fn every_archived_commit_inside_the_window_stays(life in lives(), days in 1..12_u32) {
        let after = pruned(&life.catalog, &window_days(days), life.end);
        for commit in life.archived.iter().filter(|it| it.committed_at >= days_before(life.end, days)) {
            prop_assert!(restores(&after, &commit.generation, Select::Seq(commit.commit_seq)), "{commit}");
        }
    }

    #[test]
    fn nothing_of_a_replaced_generation_goes_until_that_is_accepted(life in lives(), policy in policies()) {
        let Life { catalog, archived, end } = &life;
        let Some((newest, _)) = generation::unaccepted(&catalog.index) else { return Ok(()) };
        let after = pruned(catalog, &policy, *end + TimeDelta::days(100));
        for commit in archived.iter().filter(|it| it.generation != newest.generation()) {
            prop_assert!(restores(&after, &commit.generation, Select::Seq(commit.commit_seq)), "{commit}");
        }
    }

    #[test]
    fn without_wal_it_keeps_what_the_librarys_retain_keeps(mut life in lives(), policy in policies()) {
        life.catalog.windows.clear();
        life.catalog.index.accept_generation();
        let after = pruned(&life.catalog, &policy, life.end);
        let kept = retain(life.catalog.backups(), &policy, life.end).kept;
        prop_assert!(after.backups().iter().map(Entry::key).eq(kept.iter().map(|it| it.key.as_str())));
    }
}
