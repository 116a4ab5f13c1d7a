//! Durable and temporary files.
//!
//! A temporary file or directory is locked by its owner. The kernel drops the lock however the
//! process ends, so whatever can be locked was abandoned, and any later run may remove it.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::Result;
use tempfile::{NamedTempFile, TempDir};

use crate::{error::FileContext, time::Time};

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

/// Starts writing a file's first `length` bytes to disk without waiting, so that the final sync finds
/// little to do. Those that are there already leave the page cache, and their memory is used again:
/// in a virtual machine, touching gigabytes of new memory takes longer than writing them.
pub(crate) fn start_writeback(file: &File, length: u64) {
    #[cfg(target_os = "linux")]
    if let Some(length) = std::num::NonZeroU64::new(length) {
        // Only a hint: any real failure shows in the sync.
        let _ = rustix::fs::fadvise(file, 0, Some(length), rustix::fs::Advice::DontNeed);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, length);
}

/// Refuses a pipe or device before opening it, which could wait for ever.
pub(crate) fn open_regular(path: &Path) -> io::Result<(File, u64)> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    Ok((file, size))
}

/// Whether a link leads to itself, or to a directory from which a walk would come back to it.
pub(crate) fn is_link_cycle(link: &Path) -> bool {
    match link.canonicalize() {
        Ok(target) => {
            let mut parents = link.ancestors().skip(1).filter_map(|dir| dir.canonicalize().ok());
            parents.any(|dir| dir.starts_with(&target))
        }
        Err(error) => error.raw_os_error() == Some(libc::ELOOP),
    }
}

/// When a file was last written or put in its place. Unlike its modification time, no copy keeps it.
pub(crate) fn changed_at(meta: &fs::Metadata) -> Time {
    Time::from_timestamp(meta.ctime(), meta.ctime_nsec() as u32).unwrap_or_default()
}

/// `None` where the file is not there.
pub(crate) fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Fills `buffer` from `offset` on, and returns how much of it the file had bytes for.
pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Whether `path` still names the open `file`.
pub(crate) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let open = file.metadata()?;
    let named = unless_gone(fs::metadata(path))?;
    Ok(named.is_some_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino())))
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
