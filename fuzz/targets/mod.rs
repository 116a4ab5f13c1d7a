//! Fuzz targets for our parsers. `fuzz/run` drives them; the tests replay their seeds and failures.
//!
//! A target panics where a promise breaks. It repairs its input's checksums first, since no fuzzer
//! can guess them and the parser behind them would never be reached.

mod archive;
mod changes;
mod text;
mod wal;

/// One parser, with the promises that it is held to.
pub struct Target {
    /// Its name for `fuzz/run`, and that of its directory in `tests/fuzz-failures`.
    pub name: &'static str,
    /// Checks one input, and tells whether the parser accepted it.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that the parser accepts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target { name: "tar", run: archive::tar, seeds: archive::tar_seeds },
    Target { name: "rewrite", run: archive::rewriting, seeds: archive::rewriting_seeds },
    Target { name: "gzip", run: archive::gzip, seeds: archive::gzip_seeds },
    Target { name: "control", run: wal::control, seeds: wal::control_seeds },
    Target { name: "records", run: wal::records, seeds: wal::records_seeds },
    Target { name: "log-end", run: wal::log_end, seeds: wal::records_seeds },
    Target { name: "chunk", run: wal::chunk, seeds: wal::chunk_seeds },
    Target { name: "changes", run: changes::changes, seeds: changes::changes_seeds },
    Target { name: "file-map", run: changes::relation_map, seeds: changes::relation_map_seeds },
    Target { name: "time", run: text::time, seeds: text::time_seeds },
    Target { name: "url", run: text::url, seeds: text::url_seeds },
    Target { name: "manifest", run: text::manifest, seeds: text::manifest_seeds },
    Target { name: "index", run: text::index, seeds: text::index_seeds },
    Target { name: "pin", run: text::pin, seeds: text::pin_seeds },
];

/// Deals a target's choices off the front of its input. They are zero once it runs out.
struct Choices<'a>(&'a [u8]);

impl Choices<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn number(&mut self) -> usize {
        u16::from_le_bytes([self.byte(), self.byte()]).into()
    }

    /// A number below `limit`, or zero.
    fn below(&mut self, limit: usize) -> usize {
        (self.number() + (usize::from(self.byte()) << 16)) % limit.max(1)
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    #[test]
    fn every_seed_gets_past_the_checksums_and_is_accepted() {
        for Target { name, run, seeds } in TARGETS {
            assert!(!run(b""), "{name} accepts nothing at all");
            for (number, seed) in seeds().iter().enumerate() {
                assert!(run(seed), "{name} refuses its seed {number}");
            }
        }
    }

    #[test]
    fn inputs_that_once_failed_pass() {
        let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz-failures");
        let paths = |dir: &Path| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        for dir in paths(&kept) {
            let target = TARGETS.iter().find(|target| dir.ends_with(target.name)).unwrap();
            for input in paths(&dir) {
                println!("{}", input.display());
                (target.run)(&fs::read(input).unwrap());
            }
        }
    }
}
