use proptest::prelude::*;

use super::*;
use crate::{
    catalog::testing::{Life, Span, backup, catalog, hour, lives},
    entry::Replacement,
};

const NOW: i64 = 10_000;

fn target(select: Select) -> Target {
    Target { select, ..Target::default() }
}

/// The generation and commit that a plan leads to. A time inside a window gives the one before.
fn state(route: Route, archived: &[Point]) -> (String, u64) {
    let name = route.backup().generation();
    let seq = match route {
        Route::Backup(backup) => backup.commit_seq,
        Route::Replay { stop: Position::Seq(seq), .. } => seq,
        Route::Replay { stop, .. } => {
            let reached = |it: &&Point| it.generation == name && stop.compare(it).is_le();
            archived.iter().rfind(reached).unwrap().commit_seq
        }
    };
    (name.into(), seq)
}

#[track_caller]
fn restores(catalog: &Catalog, target: &Target) -> (String, u64) {
    state(resolve(catalog, target, hour(NOW)).unwrap().route, &[])
}

#[track_caller]
fn refusal(catalog: &Catalog, select: Select) -> (ErrorKind, Vec<(String, u64)>) {
    let refusal = resolve(catalog, &target(select), hour(NOW)).unwrap_err();
    let follow = |choice: &Choice| {
        let route = resolve(catalog, &choice.target, hour(NOW)).unwrap().route;
        state(route, &[route.backup().point()])
    };
    (refusal.kind, refusal.choices.iter().map(follow).collect())
}

fn at(generation: &str, seq: u64) -> (String, u64) {
    (generation.into(), seq)
}

#[test]
fn the_latest_is_the_later_of_the_wal_and_the_newest_backup() {
    let backups = [backup("a", 2, 2), backup("a", 12, 12)];
    let wal_ahead = catalog(&backups[..1], &[Span { from: &backups[0], to_seq: 9, to_hour: 9 }]);
    assert_eq!(restores(&wal_ahead, &target(Select::Latest)), at("a", 9));
    let newest = resolve(&wal_ahead, &Target::default(), hour(NOW)).unwrap();
    assert_eq!((newest.route.backup().commit_seq, newest.newer.unwrap().commit_seq), (2, 9));

    let wal_behind = catalog(&backups, &[Span { from: &backups[0], to_seq: 3, to_hour: 3 }]);
    assert_eq!(restores(&wal_behind, &target(Select::Latest)), at("a", 12));
    assert!(resolve(&wal_behind, &Target::default(), hour(NOW)).unwrap().newer.is_none());
}

#[test]
fn after_a_rollback_the_latest_is_the_history_that_went_on() {
    let backups = [backup("a", 1, 1), backup("a", 3, 20)];
    let stale_wal = catalog(&backups, &[Span { from: &backups[0], to_seq: 8, to_hour: 8 }]);
    assert_eq!(restores(&stale_wal, &target(Select::Latest)), at("a", 3));

    let backups = [backup("a", 1, 1), backup("a", 8, 8)];
    let stale_backup = catalog(&backups, &[Span { from: &backups[0], to_seq: 3, to_hour: 20 }]);
    assert_eq!(restores(&stale_backup, &target(Select::Latest)), at("a", 3));
}

#[test]
fn a_last_commit_that_cannot_be_had_is_refused_with_the_one_before() {
    let backups = [backup("a", 1, 1), backup("a", 4, 4)];
    let mut catalog = catalog(&backups, &[Span { from: &backups[1], to_seq: 9, to_hour: 9 }]);
    catalog.lose(&backups[1].key);
    for select in [Select::Latest, Select::Time(hour(50))] {
        assert_eq!(refusal(&catalog, select), (ErrorKind::Damaged, vec![at("a", 1)]));
    }
}

#[test]
fn a_time_after_the_last_commit_says_how_far_the_archive_is_known_to_reach() {
    let seen_later = Entry { observed_at: Some(hour(30).into()), ..backup("a", 5, 5) };
    let catalog = catalog(&[seen_later], &[]);
    let complete_until = |hours| {
        resolve(&catalog, &target(Select::Time(hour(hours))), hour(NOW)).unwrap().complete_until
    };
    assert_eq!([5, 30, 31].map(complete_until), [None, None, Some(hour(30))]);
    for hours in [4, NOW + 1] {
        let refused = refusal(&catalog, Select::Time(hour(hours)));
        assert_eq!(refused, (ErrorKind::Failed, vec![at("a", 5)]));
    }
}

#[test]
fn a_replaced_database_needs_a_choice_until_that_is_accepted() {
    let unaccepted = Some(Replacement { replaces: "a".into(), returned: false });
    let backups = [backup("a", 1, 1), Entry { unaccepted, ..backup("b", 0, 20) }];
    let mut catalog = catalog(&backups, &[Span { from: &backups[0], to_seq: 8, to_hour: 8 }]);
    let both = vec![at("a", 8), at("b", 0)];
    assert_eq!(refusal(&catalog, Select::Latest), (ErrorKind::Usage, both));
    assert_eq!(refusal(&catalog, Select::Time(hour(25))).0, ErrorKind::Usage);
    assert_eq!(restores(&catalog, &target(Select::Time(hour(15)))), at("a", 8));

    catalog.index.accept_generation();
    assert_eq!(restores(&catalog, &target(Select::Latest)), at("b", 0));
    assert_eq!(restores(&catalog, &target(Select::Time(hour(25)))), at("b", 0));
}

#[test]
fn a_time_that_two_generations_hold_is_refused_with_both() {
    let backups = [backup("a", 1, 1), backup("b", 1, 2)];
    let spans = backups.each_ref().map(|from| Span { from, to_seq: 9, to_hour: 9 });
    let refused = refusal(&catalog(&backups, &spans), Select::Time(hour(5)));
    assert_eq!(refused, (ErrorKind::Usage, vec![at("b", 1), at("a", 1)]));
}

#[test]
fn a_base_that_is_ahead_of_its_commit_serves_only_later_targets() {
    let backups = [backup("a", 1, 1), Entry { last_record: None, ..backup("a", 4, 4) }];
    let mut catalog = catalog(&backups, &[Span { from: &backups[0], to_seq: 9, to_hour: 9 }]);
    catalog.windows[0].bases[1].from = Some(backup("a", 5, 5).point());
    let base =
        |select| resolve(&catalog, &target(select), hour(NOW)).unwrap().route.backup().commit_seq;
    let targets = [Select::Seq(4), Select::Lsn(550), Select::Time(hour(4)), Select::Seq(5)];
    assert_eq!(targets.map(base), [1, 1, 1, 4]);
}

#[test]
fn of_two_copies_the_one_that_the_keys_open_is_taken() {
    let copy = |name: &str| Entry {
        key: format!("backups/{name}.tar.age"),
        recipients: Some(vec![name.into()]),
        ..backup("a", 1, 1)
    };
    let catalog = catalog(&[copy("old"), copy("new")], &[]);
    for name in ["old", "new"] {
        let target = Target { keys: vec![name.into()], ..target(Select::Latest) };
        assert_eq!(resolve(&catalog, &target, hour(NOW)).unwrap().route.backup(), &copy(name));
    }
}

fn selects() -> impl Strategy<Value = Select> {
    prop_oneof![
        Just(Select::Newest),
        Just(Select::Latest),
        (0..25_u64).prop_map(Select::Seq),
        (0..2600_u64).prop_map(Select::Lsn),
        (0..900_i64).prop_map(|hours| Select::Time(hour(hours))),
    ]
}

proptest! {
    #[test]
    fn every_archived_commit_restores_by_number_and_by_time(life in lives()) {
        let Life { catalog, archived, .. } = &life;
        for commit in archived {
            let last = archived.iter().rfind(|it| it.generation == commit.generation) == Some(commit);
            let selects = [Select::Seq(commit.commit_seq), Select::Time(commit.committed_at)];
            for select in selects.into_iter().chain(last.then_some(Select::Latest)) {
                let generation = Some(commit.generation.clone());
                let plan = resolve(catalog, &Target { generation, ..target(select) }, hour(NOW));
                prop_assert_eq!(state(plan.unwrap().route, archived), at(&commit.generation, commit.commit_seq));
            }
        }
    }

    #[test]
    fn nothing_is_silently_older(mut life in lives(), lost in any::<prop::sample::Index>(), hours in 0..900_i64) {
        let key = lost.get(life.catalog.backups()).key.clone();
        life.catalog.lose(&key);
        for (select, time) in [(Select::Latest, hour(NOW)), (Select::Time(hour(hours)), hour(hours))] {
            let Ok(plan) = resolve(&life.catalog, &target(select), hour(NOW)) else { continue };
            let wanted = life.archived.iter().rfind(|it| it.committed_at <= time).unwrap();
            let found = state(plan.route, &life.archived);
            // While nobody has accepted a change, the earlier database may be the one that is meant.
            let is_in_doubt = generation::candidates(&life.catalog.index).contains(&&*found.0);
            prop_assert!(is_in_doubt || found == at(&wanted.generation, wanted.commit_seq));
            prop_assert_ne!(&plan.route.backup().key, &key);
        }
    }

    #[test]
    fn every_choice_of_a_refusal_resolves(life in lives(), select in selects()) {
        if let Err(refusal) = resolve(&life.catalog, &target(select), hour(NOW)) {
            prop_assert!(!refusal.choices.is_empty(), "{}", refusal.reason);
            for choice in refusal.choices {
                prop_assert!(resolve(&life.catalog, &choice.target, hour(NOW)).is_ok(), "{choice:?}");
            }
        }
    }
}
