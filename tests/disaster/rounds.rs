//! Repeats a case, each time with another seed and a fresh copy of its starting point.

use std::{env, sync::LazyLock};

use fastrand::Rng;

use crate::support::*;

/// Runs `round` once for each seed. A case with two variants takes them in turn, by the seed's
/// parity, so that two rounds cover both.
pub fn each_round(mut round: impl FnMut(&mut Rng, usize)) {
    let setting = |name, default: u64| match env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} must be a number")),
        Err(_) => default,
    };
    let (first, count) = (setting("DISASTER_SEED", 0), setting("DISASTER_ROUNDS", 2));
    assert!(count > 0, "DISASTER_ROUNDS must be at least 1");
    for seed in first..first + count {
        println!("DISASTER_SEED={seed}");
        round(&mut Rng::with_seed(seed), (seed % 2) as usize);
    }
}

pub fn on_s3(source: &Bucket) -> Bucket {
    let copy = s3::bucket();
    copy.mirror(source);
    copy
}

/// A secondary with backups of the first `count` commits of [`fixture::history`], up to three.
pub fn backed_up(count: usize) -> Bucket {
    static SECONDARIES: LazyLock<Vec<Bucket>> = LazyLock::new(|| {
        let cold = s3::bucket();
        let back_up = |state: &fixture::State| {
            backup(&state.bucket(), &cold).run().outcome("created");
            on_s3(&cold)
        };
        fixture::history()[..3].iter().map(back_up).collect()
    });
    on_s3(&SECONDARIES[count - 1])
}

pub fn wipe(bucket: &Bucket) {
    bucket.keys().iter().for_each(|key| bucket.delete(key));
}
