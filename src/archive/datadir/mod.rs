//! Datadirs on disk: unpacking into one, changing its WAL, and packing it again.

pub(crate) mod pack;
pub(crate) mod target;
pub(crate) mod unpack;
pub(crate) mod wal;

use super::description;

/// Says which state a fleet's restore wrote into a datadir.
pub(crate) const RESTORED_FILE: &str = "archiver-restored.json";

/// Whether a backup leaves this file out: the writer's lock file, what a restored database
/// inherited of its restore, and what lies at the root of a volume.
pub(crate) fn is_left_out(path: &str) -> bool {
    matches!(path, "postmaster.pid" | description::PATH | RESTORED_FILE | "lost+found")
}
