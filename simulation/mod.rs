//! A deterministic simulation of the real backup, prune and follower: see `docs/simulation.md`.
//!
//! A seed chooses the [`config`], and a [`scenario`] runs it in a [`harness`]. Actors reach
//! the in-memory [`store`] over a faulty [`network`], beside a modelled [`writer`]. The
//! [`invariants`] are checked after every write, and [`restore_check`] restores what the secondary
//! offers.

mod config;
mod faulty_store;
mod harness;
mod invariants;
mod network;
mod restore_check;
mod scenario;
mod store;
mod writer;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use self::{faulty_store::InjectedBug, scenario::simulate};

const SEEDS: &str = "SIMULATION_SEEDS";
const DEFAULT_SEEDS: Range<u64> = 0..2000;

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
    for seed in 0..50 {
        let trace = simulate(seed, None).lines;
        assert_eq!(trace, simulate(seed, None).lines, "seed {seed}");
        assert!(trace.len() > 20, "seed {seed} did next to nothing");
    }
}

fn assert_caught(bug: InjectedBug, rule: &str) {
    let mut violations = (0..200).filter_map(|seed| simulate(seed, Some(bug)).violation);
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
