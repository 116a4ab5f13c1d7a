//! What people and lifecycle rules do to the secondary and its settings, behind the archivers' backs.

use fastrand::Rng;

use super::{config::pick, harness::Harness, step::Changed};
use crate::secondary::keys;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Disturbance {
    LoseIndex,
    PutBackIndex,
    DeleteArchive,
    DeleteArchiveAndEntry,
    DeleteChunk,
    ChangeRecipients,
}

impl Disturbance {
    /// Those of one seed, in the order in which they happen.
    pub fn generate(rng: &mut Rng) -> Vec<Self> {
        let one_seed_in = [
            (Self::LoseIndex, 8),
            (Self::PutBackIndex, 8),
            (Self::DeleteArchive, 10),
            (Self::DeleteArchiveAndEntry, 10),
            (Self::DeleteChunk, 8),
            (Self::ChangeRecipients, 12),
        ];
        let mut chosen = Vec::new();
        for (disturbance, odds) in one_seed_in {
            if rng.u32(..odds) == 0 {
                chosen.extend(vec![disturbance; pick(rng, &[1, 1, 1, 2])]);
            }
        }
        rng.shuffle(&mut chosen);
        chosen
    }

    pub fn happen(self, harness: &Harness, rng: &mut Rng) {
        let stored = Vec::from_iter(harness.secondary.lock().unwrap().keys().cloned());
        let set =
            |key: &str, bytes| harness.secondary.lock().unwrap().set(key, bytes, harness.now());

        let mut invariants = harness.invariants.lock().unwrap();
        let (event, detail) = match self {
            Self::LoseIndex => {
                set(keys::INDEX, None);
                invariants.replace_index(None);
                ("index lost", String::new())
            }
            Self::PutBackIndex => {
                let earlier = invariants.indexes.split_last().map_or(&[][..], |(_, rest)| rest);
                let Some((version, bytes)) = rng.choice(earlier.iter().cloned().enumerate()) else {
                    return;
                };
                set(keys::INDEX, Some(bytes.clone()));
                invariants.replace_index(Some(&bytes));
                ("index put back", format!("version {}", version + 1))
            }
            Self::DeleteArchive | Self::DeleteArchiveAndEntry => {
                let archives = Vec::from_iter(stored.iter().filter(|key| keys::is_archive(key)));
                let Some(key) = rng.choice(archives) else { return };
                set(key, None);
                invariants.destroy(key, harness.tick());
                if self == Self::DeleteArchive {
                    ("archive destroyed", key.clone())
                } else {
                    set(&keys::sidecar(key), None);
                    ("archive destroyed with its entry", key.clone())
                }
            }
            Self::DeleteChunk => {
                let chunks = Vec::from_iter(stored.iter().filter(|key| key.starts_with("wal/")));
                let Some(key) = rng.choice(chunks) else { return };
                set(key, None);
                invariants.destroy(key, harness.tick());
                ("chunk destroyed", key.clone())
            }
            Self::ChangeRecipients => {
                let mut key = harness.key.lock().unwrap();
                *key = key.rotated();
                ("recipients changed", format!("{key:?}"))
            }
        };
        drop(invariants);
        harness.count(event);
        harness.log(format_args!("{} {detail}", event.to_uppercase()));
        harness.record_step(Changed::Secondary);
    }
}
