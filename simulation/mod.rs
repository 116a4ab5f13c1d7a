//! A deterministic simulation of the real backup, prune and follower: see `docs/testing.md`.
//!
//! A seed chooses the [`config`], and a [`scenario`] runs it in a [`harness`]. Each [`archiver`]
//! reaches the in-memory [`store`] over a faulty [`network`], beside a modelled [`writer`] and any
//! [`disturbance`]. The [`invariants`] are checked as each write lands. Each [`step`] is kept, and
//! [`catalog_check`] holds what the commands say of it against the true [`history`].

mod acceptance;
mod archiver;
mod catalog_check;
mod chain_invariants;
mod config;
mod copies;
mod disturbance;
mod faulty_store;
mod harness;
mod history;
mod invariants;
mod keyring;
mod limits;
mod network;
mod pins;
mod restore_check;
mod scenario;
mod step;
mod store;
mod writer;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use fastrand::Rng;

use self::{config::Config, faulty_store::InjectedBug, scenario::simulate};

const SEEDS: &str = "SIMULATION_SEEDS";
const DEFAULT_SEEDS: Range<u64> = 0..800;

/// The range `FIRST..END`, or the one seed, that the environment asks for.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var(SEEDS).ok().filter(|text| !text.is_empty())?;
    let number = |text: &str| text.parse::<u64>().expect("a seed, or FIRST..END");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

#[test]
fn the_rules_hold_under_every_seed() {
    let seeds = chosen_seeds().unwrap_or(DEFAULT_SEEDS);
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let (mut failures, mut events) = (Vec::new(), Vec::new());
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let trace = simulate(seed, None);
            if seeds.end - seeds.start == 1 {
                println!("{}", trace.lines.join("\n"));
            }
            failures.extend(trace.violation.map(|why| format!("seed {seed}: {why}")));
            events.extend(trace.events);
        }
        (failures, events)
    };
    let (mut failures, mut totals) = (Vec::new(), BTreeMap::new());
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for worker in Vec::from_iter((0..cores).map(|_| scope.spawn(work))) {
            let (failed, events) = worker.join().unwrap();
            failures.extend(failed);
            events.into_iter().for_each(|(what, count)| *totals.entry(what).or_insert(0) += count);
        }
    });
    println!("seeds {seeds:?}: {totals:#?}");
    assert!(
        failures.is_empty(),
        "{} seeds failed; {SEEDS}=N prints the trace of one\n{}",
        failures.len(),
        failures[..failures.len().min(200)].join("\n")
    );
    if seeds == DEFAULT_SEEDS {
        let unseen =
            Vec::from_iter(harness::EXPECTED_EVENTS.iter().filter(|it| !totals.contains_key(**it)));
        assert!(unseen.is_empty(), "no seed led to {unseen:?}");
    }
}

#[test]
fn a_seed_always_gives_the_same_trace() {
    for seed in 0..25 {
        let trace = simulate(seed, None).lines;
        assert_eq!(trace, simulate(seed, None).lines, "seed {seed}");
        assert!(trace.len() > 20, "seed {seed} did next to nothing");
    }
}

fn assert_caught(bug: InjectedBug, rule: &str) {
    let seeds =
        DEFAULT_SEEDS.filter(|seed| bug.may_show_in(&Config::generate(&mut Rng::with_seed(*seed))));
    let mut violations = seeds.take(200).filter_map(|seed| simulate(seed, Some(bug)).violation);
    assert!(violations.any(|why| why.contains(rule)), "{bug:?} went unnoticed");
}

#[test]
fn appending_before_the_upload_is_caught() {
    assert_caught(InjectedBug::AppendBeforeUpload, "is listed without its object");
}

#[test]
fn deleting_before_the_tombstone_is_caught() {
    assert_caught(InjectedBug::DeleteBeforeTombstone, "was deleted without a tombstone");
}

#[test]
fn replacing_the_index_without_comparing_is_caught() {
    assert_caught(
        InjectedBug::Overwrite("backups/index.json"),
        "left the index without a tombstone",
    );
}

#[test]
fn replacing_a_chunk_is_caught() {
    assert_caught(InjectedBug::Overwrite("wal/"), "was overwritten");
}

#[test]
fn showing_a_state_whose_backup_is_gone_is_caught() {
    assert_caught(InjectedBug::HideMissingArchives, "rule 10");
}

#[test]
fn pruning_a_kept_generations_last_commit_is_caught() {
    assert_caught(InjectedBug::DropKeptWal, "rule 11");
}

#[test]
fn pruning_before_a_change_of_generation_is_accepted_is_caught() {
    assert_caught(InjectedBug::DropUnacceptedMarks, "rule 12");
}

#[test]
fn pruning_without_reading_the_pins_is_caught() {
    assert_caught(InjectedBug::HidePins, "the pinned backup");
}
