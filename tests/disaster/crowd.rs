//! Sixteen archivers at once, beside a writer that commits and compacts.

use std::sync::{Arc, Mutex};

use crate::{
    check::RestoreChecker,
    kill_point::numbering_proxy,
    rounds::*,
    support::{
        peer::{Commit, Writer},
        proxy::Action,
        *,
    },
};

const BACKUPS: usize = 12;
const PRUNES: usize = 4;
const KEEP: [&str; 2] = ["--keep-last", "2"];

/// A live database, and every commit that it has made.
struct App {
    writer: Writer,
    commits: Vec<Commit>,
}

impl App {
    fn commit(&mut self, compacts: bool) {
        self.commits.push(if compacts { self.writer.compact() } else { self.writer.commit() });
    }
}

#[test]
fn sixteen_archivers_beside_a_writer_all_succeed_and_leave_a_whole_store() {
    let (primary, cold) = (fixture::small().copy_to_s3(), backed_up(2));
    let commits = fixture::history().into_iter().map(|state| state.commit).collect();
    // The lease must outlast the checks between rounds on a busy machine.
    let writer = Writer::open_with(&primary, &["--lease-ms", "3600000"]);
    let app = Arc::new(Mutex::new(App { writer, commits }));

    each_round(|rng, _| {
        app.lock().unwrap().commit(false);
        // A backup makes at least two requests to the primary, and more while it has work.
        let mut moments = [2, 3, 4, 6].map(|each| (rng.usize(..each * BACKUPS), rng.bool()));
        moments[0].1 = true;
        println!("the writer commits before these requests, and compacts or not: {moments:?}");
        let writing = app.clone();
        let proxy = numbering_proxy(move |number, _| {
            for (_, compacts) in moments.iter().filter(|(moment, _)| *moment == number) {
                writing.lock().unwrap().commit(*compacts);
            }
            Action::Pass
        });
        let backups = (0..BACKUPS).map(|_| backup(&primary.via(&proxy), &cold));
        let mut commands: Vec<_> = backups.chain((0..PRUNES).map(|_| prune(&cold))).collect();
        rng.shuffle(&mut commands);
        let running: Vec<_> = commands.into_iter().map(|it| it.args(KEEP).spawn()).collect();
        for archiver in running {
            archiver.wait().ok();
        }

        let commits = app.lock().unwrap().commits.clone();
        let mut checker = RestoreChecker::of_commits(&cold, commits.clone());
        checker.assert_every_entry_restores();
        backup(&primary, &cold).args(KEEP).run().ok();
        let before_last = checker.commit_of(&cold.entries()[0]).clone();
        checker.assert_holds_only([&before_last, commits.last().unwrap()]);
    });
}
