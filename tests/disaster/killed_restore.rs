//! SIGKILL during a restore into a directory, and into a new primary.

use std::fs;

use crate::{
    check::{RestoreChecker, rows},
    kill_point::{KillPoint, record_requests},
    rounds::*,
    support::{datadir::walk, *},
};

fn size_of_newest(cold: &Bucket) -> u64 {
    cold.entries().pop().unwrap()["sizeBytes"].as_u64().unwrap()
}

#[test]
fn a_killed_restore_is_whole_or_absent_and_the_next_needs_no_clean_up() {
    let (state, cold) = (fixture::history().remove(0), backed_up(1));
    let (before, whole) = (cold.contents(), Datadir::restored(&cold));
    let names = |datadir: &Datadir| fs::read_dir(datadir).map_or(0, Iterator::count);
    each_round(|rng, variant| {
        let datadir = Datadir::new();
        if variant == 0 {
            let size = size_of_newest(&cold);
            let is_unpacking = || walk(datadir.path()).len() > 5;
            KillPoint::Received(rng.u64(size / 10..size))
                .kill_when(|via| restore(&cold.with_endpoint(via), &datadir), is_unpacking);
        } else {
            // Moving the files into place takes no request, so the directory itself tells when.
            let moved = rng.usize(2..names(&whole));
            let mut running = restore(&cold, &datadir).spawn();
            while names(&datadir) < moved && !running.has_exited() {
                std::thread::yield_now();
            }
            drop(running);
            println!("killed with {} names in the target", names(&datadir));
        }
        if !datadir.join("PG_VERSION").exists() {
            println!("which is no database yet");
            restore(&cold, &datadir).run().ok();
            datadir.assert_same_files(&whole);
        }
        assert_eq!(rows(&datadir), state.commit.digest);
        assert_eq!(cold.contents(), before);
    });
}

#[test]
fn a_killed_reseed_is_whole_or_absent_and_the_next_needs_no_clean_up() {
    let (state, cold) = (fixture::history().remove(0), backed_up(1));
    let reseed = |new: &Bucket, via: &str| {
        let command = archiver(["restore", "--into-primary", new.url()]);
        let variables = new.with_endpoint(via);
        let command =
            variables.env().into_iter().fold(command, |it, (name, value)| it.env(name, value));
        command.secondary(&cold.with_endpoint(via))
    };
    let requests = record_requests(|via| reseed(&s3::bucket(), via));
    let upload = requests.iter().position(|request| !request.is_read()).unwrap();
    each_round(|rng, variant| {
        let new = s3::bucket();
        let moment = match variant {
            0 => KillPoint::Sent(rng.u64(..size_of_newest(&cold))),
            _ => KillPoint::among(rng, upload..requests.len()),
        };
        moment.kill(|via| reseed(&new, via));
        let was_seeded = new.has(MANIFEST);
        let again = reseed(&new, s3::endpoint()).run();
        if was_seeded {
            again.fails(1).says("already has a manifest")
        } else {
            again.ok()
        };
        assert_eq!(peer::write(&new, &["--commits", "0"]).digest, state.commit.digest);
        RestoreChecker::new(&cold, [&state]).assert_holds_only([&state.commit]);
        wipe(&new);
    });
}
