//! A flipped bit or a cut, anywhere in any kind of archive, never passes for a database.

use std::env;

use crate::{
    helpers::*,
    support::{archive::edit_snapshot, *},
};

/// `CORRUPTION_SEED` and `CORRUPTION_ROUNDS` widen the search.
fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// A real commit without most of its catalogs, so that each read is quick.
fn lean_primary() -> Bucket {
    let primary = fixture::small().copy();
    edit_snapshot(&primary, |tar| {
        let is_catalog = |name: &str| name.starts_with("base/") && !name.starts_with("base/5/125");
        tar.0.retain(|member| !is_catalog(&member.name()));
    });
    primary
}

fn is_always_caught(codec: &str, is_encrypted: bool) {
    let (cold, loose, pair) = (Bucket::dir(), Bucket::dir(), Key::new());
    let encrypt = if is_encrypted { &pair.encrypt_to()[..] } else { &[] };
    let made = backup(&lean_primary(), &cold).args(["--codec", codec]).args(encrypt).run();
    let entry = made.outcome("created");
    let (key, good, index) = (key(&entry), cold.get(key(&entry)), cold.get(INDEX));
    let from_file = |bytes: &[u8], into: &Datadir| {
        loose.put("archive", bytes);
        let restore = archiver(["restore", "--file"]).arg(loose.path("archive"));
        restore.arg("--into").arg(into.path()).args(pair.identity()).run()
    };
    let reference = Datadir::new();
    from_file(&good, &reference).ok();

    let seed = setting("CORRUPTION_SEED", 1);
    let mut random = fastrand::Rng::with_seed(
        seed ^ u64::from(crc32fast::hash(&[codec.as_bytes(), &[is_encrypted.into()]].concat())),
    );
    // Headers and trailers are a small part of an archive, and have parsers of their own.
    let zones = [0..200, 0..good.len(), good.len() - 1500..good.len()];
    let places = (0..setting("CORRUPTION_ROUNDS", 1)).flat_map(|_| &zones);
    for (zone, is_cut) in places.flat_map(|zone| [(zone, false), (zone, true)]) {
        let (at, mut bad) = (random.usize(zone.clone()), good.clone());
        if is_cut {
            bad.truncate(at)
        } else {
            bad[at] ^= 1 << random.u8(0..8)
        }
        println!("seed {seed}: {} at {at} of {}", if is_cut { "cut" } else { "flip" }, good.len());
        cold.put(key, bad.clone());
        cold.put(INDEX, index.clone());

        let into = Datadir::new();
        restore(&cold, &into).args(pair.identity()).run().fails(3);
        into.assert_absent();
        verify(&cold).args(pair.identity()).run().exits(3);
        assert_eq!(cold.entries()[0]["damaged"]["origin"], "store");
        if is_encrypted {
            cold.put(INDEX, index.clone());
            verify(&cold).run().exits(3);
        }

        // With no hash to go by, a changed age header is a wrong key, and the few bits that a
        // codec ignores, such as gzip's timestamp, change nothing.
        let run = from_file(&bad, &into);
        match run.code {
            Some(0) if !is_cut && !is_encrypted && codec != "none" => {
                into.assert_same_files(&reference);
                continue;
            }
            Some(1) if is_encrypted && at < 400 => run.says("not to any key"),
            _ => run.fails(3),
        };
        into.assert_absent();
    }
}

#[test]
fn damage_to_gzip_is_always_caught() {
    is_always_caught("gzip", false);
}

#[test]
fn damage_to_zstd_is_always_caught() {
    is_always_caught("zstd", false);
}

#[test]
fn damage_to_a_plain_tar_is_always_caught() {
    is_always_caught("none", false);
}

#[test]
fn damage_to_encrypted_gzip_is_always_caught() {
    is_always_caught("gzip", true);
}

#[test]
fn damage_to_encrypted_zstd_is_always_caught() {
    is_always_caught("zstd", true);
}

#[test]
fn damage_to_an_encrypted_plain_tar_is_always_caught() {
    is_always_caught("none", true);
}
