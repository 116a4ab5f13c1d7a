//! The whole product on each line of PGlite, with real zeropg.

use serde_json::{Value, json};

use crate::{
    fixtures::{COMPACTION, history},
    helpers::*,
    support::{
        archive::{PAGE, edit_snapshot},
        fixture::State,
        *,
    },
};

/// `pg_class`
const CATALOG: &str = "base/5/1259";

#[derive(PartialEq)]
enum Checksums {
    On,
    Off,
}

#[test]
fn pglite_0_2() {
    check_line("0.2.17", "template1", Checksums::Off);
}

#[test]
fn pglite_0_3() {
    check_line("0.3.16", "template1", Checksums::Off);
}

#[test]
fn pglite_0_4() {
    check_line("0.4.6", "postgres", Checksums::Off);
}

#[test]
fn pglite_0_5() {
    check_line("0.5.17", "postgres", Checksums::On);
}

/// `tests/newest-pglite` gives it whatever is newest on npm.
#[test]
fn the_newest_pglite() {
    let version = std::env::var("NEWEST_PGLITE").unwrap_or("0.6.3".into());
    check_line(&version, "postgres", Checksums::On);
}

fn check_line(pglite: &str, database: &str, checksums: Checksums) {
    let states = history(pglite);
    let cold = follow_across_a_compaction(&states);
    let verdict = verify(&cold).run().ok().json()["results"][0].take();
    assert_eq!(verdict["status"], "sound");
    assert!(verdict["pagesChecked"].as_u64() > Some(1000));
    assert_eq!(verdict["reason"].is_null(), checksums == Checksums::On, "{verdict}");

    let [.., earlier, last] = &states[..] else { unreachable!() };
    let datadir = Datadir::new();
    restore(&cold, &datadir).args(["--to-time", &earlier.commit.committed_at]).run().ok();
    assert_eq!(peer::digest_on(pglite, &datadir), earlier.commit.digest);

    drill_on_the_apps_own_pglite(&cold, pglite, database, last);
    find_damage(last, checksums);
}

/// One backup, of the first state. All later ones are in the archived WAL alone.
fn follow_across_a_compaction(states: &[State]) -> Bucket {
    let cold = backed_up(&states[0].bucket());
    assert_eq!(states[COMPACTION].bucket().segment_keys(), [""; 0]);
    for state in states {
        let pass = archive_wal(&state.bucket(), &cold).run().ok().json();
        assert_eq!(pass["gap"], Value::Null, "at commit {}", state.commit.seq);
        assert_eq!(pass["archived"]["commitSeq"], state.commit.seq);
    }
    assert_eq!(cold.entries().len(), 1);
    cold
}

fn drill_on_the_apps_own_pglite(cold: &Bucket, pglite: &str, database: &str, last: &State) {
    let command = drill(cold).args(["--seq", &last.commit.seq.to_string(), "--sql", LEDGER_HASH]);
    let run = in_app(command, &peer::app_dir(pglite)).run().ok();
    let report = run.says("other.sessions is an unlogged table, so it restores empty").json();
    assert_eq!(report["pgliteVersion"], pglite);
    assert_eq!(drilled_digest(&report), last.commit.digest);
    let table = |name, rows, unlogged| json!({"database": database, "name": name, "rows": rows, "unlogged": unlogged, "error": null});
    assert_eq!(report["tables"][0], table("other.kinds", 500, false));
    assert_eq!(report["tables"][1], table("other.sessions", 0, true));
}

fn find_damage(state: &State, checksums: Checksums) {
    let back_up = |damage: &dyn Fn(&Bucket)| {
        let (primary, cold) = (state.copy(), Bucket::dir());
        damage(&primary);
        (backup(&primary, &cold).run(), cold)
    };
    let overwrite = |offset: usize| {
        move |primary: &Bucket| {
            let mut rng = fastrand::Rng::with_seed(1);
            edit_snapshot(primary, |tar| rng.fill(&mut tar.data(CATALOG)[offset..][..200]));
        }
    };

    let (run, cold) = back_up(&overwrite(PAGE));
    run.exits(3).says("base/5/1259 block 1");
    verify(&cold).run().exits(3).says("base/5/1259 block 1");

    let (run, _) = back_up(&overwrite(PAGE + 5000));
    match checksums {
        Checksums::On => run.exits(3).says("block 1 fails its page checksum"),
        Checksums::Off => run.ok().says("only the headers of pages were checked"),
    };

    let (run, _) = back_up(&|primary| {
        let segment = primary.segment_keys().remove(0);
        primary.edit(&segment, |bytes| bytes[20_000..20_200].fill(0xFF));
        let crc = crc32fast::hash(&primary.get(&segment));
        primary.edit_json(MANIFEST, |manifest| manifest["walSegments"][0]["crc32"] = crc.into());
    });
    run.exits(3).says("the WAL ends");
}
