//! The worst cases for a backup's memory, and what the daemon takes while it waits.

use std::{fs, thread::sleep, time::Duration};

use crate::{
    data,
    measure::{heading, time_archiver},
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

const IDLE: Duration = Duration::from_secs(20);

pub fn run() {
    peaks();
    idle();
}

fn peaks() {
    let slow = Proxy::start(s3::endpoint(), |request| {
        if request.body.len() > 1 << 20 {
            sleep(Duration::from_secs(1));
        }
        Action::Pass
    });
    heading("Backup of 500 MB | Peak MB, directories | Peak MB, S3 to a slow S3");
    for state in [data::buffered_wal(), data::long_wal().remove(1)] {
        let primary = state.bucket();
        let wal: usize = primary.segment_keys().iter().map(|key| primary.get(key).len()).sum();
        let local = time_archiver(backup(&primary, &Bucket::dir())).0.megabytes;
        let remote =
            time_archiver(backup(&state.copy_to_s3(), &s3::bucket().via(&slow))).0.megabytes;
        println!("| With {} MB of WAL | {local:.0} | {remote:.0} |", wal / 1_000_000);
    }
}

fn idle() {
    let state = data::medium();
    heading("Idle daemon, after a backup | Resident MB | Of which heap | CPU, % of a core");
    for (name, primary, cold, flags) in [
        ("Directories", state.bucket(), Bucket::dir(), [].as_slice()),
        ("S3", state.copy_to_s3(), s3::bucket(), &[]),
        ("S3, following the WAL", state.copy_to_s3(), s3::bucket(), &["--follow-wal"]),
    ] {
        let daemon = archiver(["run", "--schedule", "@yearly", "--listen", "127.0.0.1:0"]);
        let daemon = daemon.args(flags).primary(&primary).secondary(&cold).spawn();
        wait_until("it has a backup", || cold.has(INDEX));
        sleep(Duration::from_secs(3));
        let read = |file| fs::read_to_string(format!("/proc/{}/{file}", daemon.pid())).unwrap();
        // User and system time, in hundredths of a second.
        let ticks = || read("stat").split(' ').skip(13).take(2).map(number).sum::<f64>();
        let before = ticks();
        sleep(IDLE);
        let (cpu, status) = ((ticks() - before) / IDLE.as_secs_f64(), read("status"));
        let [resident, heap] = ["VmRSS:", "RssAnon:"].map(|field| {
            let kib = status.split_whitespace().skip_while(|word| *word != field).nth(1);
            number(kib.unwrap()) * 1024.0 / 1e6
        });
        println!("| {name} | {resident:.1} | {heap:.1} | {cpu:.2} |");
    }
}

fn number(text: &str) -> f64 {
    text.parse().unwrap()
}
