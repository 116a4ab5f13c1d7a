//! Something is lost in the middle of a backup, and an operator follows docs/recovery.md.

use std::{env, path::Path};

use fastrand::Rng;

use crate::{
    check::RestoreChecker,
    kill_point::{numbering_proxy, record_requests},
    rounds::*,
    runbook_text::{LOST_INDEX, LOST_SNAPSHOT, WIPED, sections, with_first_hint},
    support::{fixture::State, peer::Commit, proxy::Action, *},
};

/// A database with two backups, whose next commit is being backed up.
struct Scenario {
    history: Vec<State>,
    requests: usize,
}

/// What the loss left.
struct AfterLoss {
    primary: Bucket,
    cold: Bucket,
    /// The commits whose backups succeeded.
    saved: Vec<Commit>,
    backup: Run,
}

impl Scenario {
    const CURRENT: usize = 2;

    fn new() -> Scenario {
        let history = fixture::history();
        let (primary, cold) = (history[Self::CURRENT].copy_to_s3(), backed_up(2));
        let requests =
            record_requests(|via| backup(&primary.with_endpoint(via), &cold.with_endpoint(via)));
        Scenario { history, requests: requests.len() }
    }

    /// `lose` is given the primary and the secondary, just before one of the backup's requests.
    fn back_up_during_loss(&self, rng: &mut Rng, lose: fn(&Bucket, &Bucket)) -> AfterLoss {
        let (primary, cold) = (self.history[Self::CURRENT].copy_to_s3(), backed_up(2));
        let (stores, chosen) = ((primary.clone(), cold.clone()), rng.usize(..self.requests));
        let proxy = numbering_proxy(move |number, request| {
            if number == chosen {
                println!("lost before request {number}, {} {}", request.method, request.target);
                lose(&stores.0, &stores.1);
            }
            Action::Pass
        });
        let backup = backup(&primary.via(&proxy), &cold.via(&proxy)).run();
        assert!(proxy.requests().len() > chosen, "the loss never came\n{backup}");
        let is_saved = backup.code == Some(0) && backup.json()["outcome"] == "created";
        let saved = &self.history[..Self::CURRENT + usize::from(is_saved)];
        AfterLoss {
            primary,
            cold,
            saved: saved.iter().map(|it| it.commit.clone()).collect(),
            backup,
        }
    }
}

impl AfterLoss {
    /// Runs a section of the runbook. zeropg must then find the last backup's rows in `$NEW`.
    #[track_caller]
    fn recover(&self, heading: &str) {
        let (_, script) = sections().find(|(name, _)| *name == heading).unwrap();
        let script = if heading == WIPED { with_first_hint(&script) } else { script };
        let programs = Path::new(env!("CARGO_BIN_EXE_archiver")).parent().unwrap();
        let new = s3::bucket();
        let shell = archiver([""; 0])
            .under(["sh", "-euc", &script])
            .env("PATH", format!("{}:{}", programs.display(), env::var("PATH").unwrap()))
            .env("COLD", self.cold.url())
            .env("NEW", new.url());
        let variables = self.cold.env().into_iter();
        variables.fold(shell, |shell, (name, value)| shell.env(name, value)).run().ok();
        let found = peer::write(&new, &["--commits", "0"]);
        assert_eq!(found.digest, self.saved.last().unwrap().digest);
        wipe(&new);
    }
}

#[test]
fn the_runbook_brings_back_a_primary_that_lost_its_snapshot() {
    let scenario = Scenario::new();
    each_round(|rng, _| {
        let after_loss =
            scenario.back_up_during_loss(rng, |primary, _| primary.delete(&primary.snapshot_key()));
        assert!(matches!(after_loss.backup.code, Some(0 | 3)), "{}", after_loss.backup);
        after_loss.recover(LOST_SNAPSHOT);
        RestoreChecker::new(&after_loss.cold, &scenario.history)
            .assert_holds_only(&after_loss.saved);
    });
}

#[test]
fn the_runbook_brings_back_a_wiped_primary_though_the_app_has_started_afresh() {
    let (scenario, fresh) = (Scenario::new(), fixture::second_generation());
    each_round(|rng, _| {
        let after_loss = scenario.back_up_during_loss(rng, |primary, _| wipe(primary));
        assert!(matches!(after_loss.backup.code, Some(0 | 3)), "{}", after_loss.backup);
        after_loss.primary.mirror(&fresh.bucket());
        backup(&after_loss.primary, &after_loss.cold)
            .args(["--keep-last", "1"])
            .run()
            .outcome("created");

        after_loss.recover(WIPED);
        archiver(["accept"]).secondary(&after_loss.cold).run().ok();
        prune(&after_loss.cold).args(["--keep-last", "1"]).run().ok();
        let mut checker =
            RestoreChecker::new(&after_loss.cold, scenario.history.iter().chain([&fresh]));
        checker.assert_holds_only([after_loss.saved.last().unwrap(), &fresh.commit]);
    });
}

#[test]
fn the_runbook_brings_back_every_backup_of_a_lost_index() {
    let scenario = Scenario::new();
    each_round(|rng, variant| {
        let after_loss = scenario.back_up_during_loss(rng, |_, cold| cold.delete(INDEX));
        assert_eq!(
            after_loss.saved.len(),
            Scenario::CURRENT + 1,
            "the backup failed\n{}",
            after_loss.backup
        );
        if variant == 1 {
            // Lost again, with no backup running that would write a new one.
            after_loss.cold.delete(INDEX);
        }
        after_loss.recover(LOST_INDEX);
        RestoreChecker::new(&after_loss.cold, &scenario.history)
            .assert_holds_only(&after_loss.saved);
    });
}
