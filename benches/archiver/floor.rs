//! Backup and restore beside their yardsticks, with and without the CPU's SHA instructions.

use crate::{
    data,
    measure::{Cost, heading, time_archiver, time_peer, warm_up},
    support::{tools::repo_path, *},
};

const PAIRS: usize = 7;
/// AWS-LC and Node's OpenSSL both read this mask of x86 features.
const FEATURE_MASK: &str = "OPENSSL_ia32cap";
const MASKS: [(&str, &str); 2] = [("On", ":~0"), ("Off", ":~0x20000000")];

pub fn run() {
    let primary = data::large().bucket();
    let snapshot = primary.path(&primary.snapshot_key());
    let (peer, theirs) = (repo_path("tests/zeropg-peer/peer"), Bucket::dir());
    time_peer(&[&peer, &"backup", &primary.url(), &theirs.url()]);

    heading(
        "SHA instructions | Backup: Wall s | CPU s | `igzip -t`: Wall s | Backup, to it \
         | Restore: Wall s | CPU s | zeropg's restore, to it",
    );
    for (name, mask) in MASKS {
        let pair = |_| {
            let (cold, setting) = (Bucket::dir(), format!("{FEATURE_MASK}={mask}"));
            let ours = |command: Archiver| time_archiver(command.env(FEATURE_MASK, mask)).0;
            let (one, other) = (Datadir::new(), Datadir::new());
            [
                time_peer(&[&"igzip", &"-t", &snapshot]),
                ours(backup(&primary, &cold)),
                {
                    warm_up(&cold);
                    ours(restore(&cold, &one))
                },
                time_peer(&[&"env", &setting, &peer, &"restore", &theirs.url(), &other.path()]),
            ]
        };
        let pairs = Vec::from_iter((0..PAIRS).map(pair));
        let [floor, backup, restore] =
            [0, 1, 2].map(|at| Cost::median(pairs.iter().map(|pair| pair[at]).collect()));
        let ratio = |above: usize, below: usize| {
            let mut ratios = Vec::from_iter(pairs.iter().map(|it| it[above].wall / it[below].wall));
            ratios.sort_by(f64::total_cmp);
            ratios[PAIRS / 2]
        };
        println!(
            "| {name} | {:.2} | {:.2} | {:.2} | {:.2} | {:.2} | {:.2} | {:.1} |",
            backup.wall,
            backup.cpu,
            floor.wall,
            ratio(1, 0),
            restore.wall,
            restore.cpu,
            ratio(3, 2)
        );
    }
}
