//! Durable and temporary files.
//!
//! A temporary file or directory is locked by its owner. The kernel drops the lock however the
//! process ends, so whatever can be locked was abandoned, and any later run may remove it.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::Result;
use tempfile::{NamedTempFile, TempDir};

use crate::error::FileContext;

pub(crate) const STAGED_PREFIX: &str = ".archiver-staged-";
const SCRATCH_PREFIX: &str = "archiver-scratch-";

/// Makes a file's bytes, or a directory's names, durable.
pub(crate) fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).file("sync", path)
}

/// The directory that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Starts writing a range to disk without waiting, so that the final sync finds little to do.
pub(crate) fn start_writeback(file: &File, range: std::ops::Range<u64>) {
    #[cfg(target_os = "linux")]
    if let Some(length) = std::num::NonZeroU64::new(range.end - range.start) {
        // Only a hint: any real failure shows in the sync.
        let _ = rustix::fs::fadvise(file, range.start, Some(length), rustix::fs::Advice::DontNeed);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, range);
}

/// Whether `path` still names the open `file`.
pub(crate) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let open = file.metadata()?;
    match fs::metadata(path) {
        Ok(named) => Ok((named.dev(), named.ino()) == (open.dev(), open.ino())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// A new file in `dir` that is removed unless it is persisted.
pub(crate) fn staged_file(dir: &Path) -> Result<NamedTempFile> {
    loop {
        let staged = tempfile::Builder::new()
            .prefix(STAGED_PREFIX)
            .permissions(fs::Permissions::from_mode(0o660))
            .tempfile_in(dir)
            .file("create a file in", dir)?;
        if claim(staged.as_file(), staged.path())? {
            return Ok(staged);
        }
    }
}

/// Locks a new temporary file. False if a sweep removed it first.
fn claim(file: &File, path: &Path) -> Result<bool> {
    file.lock().and_then(|()| is_at(file, path)).file("lock", path)
}

/// Removes the entries of `dir` that start with `prefix` and have no living owner.
pub(crate) fn sweep(dir: &Path, prefix: &str) {
    let has_prefix = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(prefix);
    for entry in fs::read_dir(dir).into_iter().flatten().flatten().filter(has_prefix) {
        let path = entry.path();
        let remove = match entry.file_type() {
            Ok(kind) if kind.is_dir() => fs::remove_dir_all::<&Path>,
            Ok(kind) if kind.is_file() => fs::remove_file::<&Path> as fn(_) -> _,
            _ => continue,
        };
        let Ok(file) = File::open(&path) else { continue };
        if file.try_lock().is_ok() && remove(&path).is_ok() {
            tracing::info!("removed {}, which an interrupted run left", path.display());
        }
    }
}

/// A private temporary directory: removed on drop, or by the next one made after a kill.
pub(crate) struct Scratch {
    dir: TempDir,
    _lock: File,
}

impl Scratch {
    /// Creates it under `base`, or under the system's temporary directory.
    pub fn new(base: Option<&Path>) -> Result<Self> {
        let base = base.map_or_else(std::env::temp_dir, PathBuf::from);
        sweep(&base, SCRATCH_PREFIX);
        loop {
            let dir = tempfile::Builder::new()
                .prefix(SCRATCH_PREFIX)
                .permissions(fs::Permissions::from_mode(0o700))
                .tempdir_in(&base)
                .file("create a temporary directory (see --scratch-dir) in", &base)?;
            match File::open(dir.path()) {
                Ok(lock) if claim(&lock, dir.path())? => return Ok(Self { dir, _lock: lock }),
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(error).file("open", dir.path());
                }
                _ => {}
            }
        }
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_removes_abandoned_scratch_and_spares_what_is_in_use() {
        let base = tempfile::tempdir().unwrap();
        let live = Scratch::new(Some(base.path())).unwrap();
        let abandoned = base.path().join(format!("{SCRATCH_PREFIX}dead"));
        let foreign = base.path().join("other");
        fs::create_dir_all(abandoned.join("base")).unwrap();
        fs::create_dir(&foreign).unwrap();
        let _next = Scratch::new(Some(base.path())).unwrap();
        assert!(live.path().exists() && foreign.exists() && !abandoned.exists());
    }
}
