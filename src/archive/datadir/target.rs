//! The directory that a restore fills: whole or absent, whatever happens on the way.
//!
//! The target may be a mount point, so it cannot be renamed into place. The datadir is built in
//! `.archiver-restore/data` inside it and its entries are then moved up, `PG_VERSION` last, since
//! without that file nothing takes the directory for a database. The names being moved are first
//! listed in `.archiver-restore/moving`, so that a later run removes those and nothing else.

use std::{
    ffi::OsString,
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    os::unix::{
        ffi::OsStringExt,
        fs::{DirBuilderExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};

use crate::{
    archive::inspect::VERSION_FILE,
    error::{FileContext, damaged},
    files,
};

const WORK_DIR: &str = ".archiver-restore";
const LOST_AND_FOUND: &str = "lost+found";

pub(crate) struct Target {
    dir: PathBuf,
    created: bool,
    published: bool,
    _lock: File,
}

impl Target {
    /// Fails if a restore would refuse `dir`. Changes nothing.
    pub fn check(dir: &Path) -> Result<()> {
        if dir.try_exists().file("use", dir)? { leftovers(dir).map(drop) } else { Ok(()) }
    }

    pub fn claim(dir: &Path) -> Result<Self> {
        let created = !dir.try_exists().file("use", dir)?;
        if created {
            fs::create_dir_all(files::parent(dir)).file("create the parent of", dir)?;
            DirBuilder::new().mode(0o700).create(dir).file("create", dir)?;
        }
        let lock = File::open(dir).file("open", dir)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another restore is writing {}", dir.display()),
            locked => locked.file("lock", dir)?,
        }
        clear(dir)?;
        let target = Self { dir: dir.into(), created, published: false, _lock: lock };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(target.staging())
            .file("write", dir)?;
        Ok(target)
    }

    /// Where the datadir is built.
    pub fn staging(&self) -> PathBuf {
        self.dir.join(WORK_DIR).join("data")
    }

    /// Moves the staged datadir, which the caller has checked and synced, into place.
    pub fn publish(mut self) -> Result<()> {
        let (staging, work) = (self.staging(), self.dir.join(WORK_DIR));
        let mut names = names_in(&staging)?;
        if names.iter().any(|name| name == WORK_DIR) {
            return Err(damaged!("the archive holds {WORK_DIR}, a name that restore needs"));
        }
        if self.dir.join(LOST_AND_FOUND).exists() {
            names.retain(|name| name != LOST_AND_FOUND);
        }
        let journal = work.join("moving");
        let listed = names.join("\n".as_ref()).into_vec();
        fs::write(&journal, listed).file("write", &journal)?;
        [&journal, &work, &self.dir].into_iter().try_for_each(|path| files::sync(path))?;

        // A volume's root often belongs to another user. Postgres would refuse it; PGlite does not.
        if let Err(error) = fs::set_permissions(&self.dir, Permissions::from_mode(0o700)) {
            tracing::warn!("cannot set {} to mode 0700: {error}", self.dir.display());
        }
        let (last, first): (Vec<_>, Vec<_>) = names.iter().partition(|name| *name == VERSION_FILE);
        for step in [first, last] {
            for name in step {
                let path = self.dir.join(name);
                fs::rename(staging.join(name), &path).file("create", &path)?;
            }
            files::sync(&self.dir)?;
        }
        self.published = true;
        fs::remove_dir_all(&work).file("remove", &work)?;
        if self.created { files::sync(files::parent(&self.dir)) } else { Ok(()) }
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if self.published {
            return;
        }
        if let Err(error) = clear(&self.dir) {
            tracing::warn!("{error:#}");
        } else if self.created {
            let _ = fs::remove_dir(&self.dir);
        }
    }
}

fn names_in(dir: &Path) -> Result<Vec<OsString>> {
    let name = |entry: std::io::Result<fs::DirEntry>| Ok(entry?.file_name());
    fs::read_dir(dir).and_then(|entries| entries.map(name).collect()).file("read", dir)
}

/// What an interrupted restore left in `dir`, the work directory last. Anything else is refused.
fn leftovers(dir: &Path) -> Result<Vec<OsString>> {
    let mut names = names_in(dir)?;
    names.retain(|name| name != LOST_AND_FOUND);
    names.sort_by_key(|name| name == WORK_DIR);
    if names.iter().any(|name| name == VERSION_FILE) {
        bail!(
            "{} is not empty: it holds a database; restore into an empty or new directory",
            dir.display()
        );
    }
    let journal = fs::read_to_string(dir.join(WORK_DIR).join("moving")).unwrap_or_default();
    let is_ours = |name: &OsString| name == WORK_DIR || journal.lines().any(|line| name == line);
    if let Some(foreign) = names.iter().find(|name| !is_ours(name)) {
        bail!(
            "{} is not empty: it holds {foreign:?}; restore into an empty or new directory",
            dir.display()
        );
    }
    Ok(names)
}

fn clear(dir: &Path) -> Result<()> {
    leftovers(dir)?.iter().map(|name| dir.join(name)).try_for_each(|path| {
        let is_dir = path.symlink_metadata().is_ok_and(|meta| meta.is_dir());
        if is_dir { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }
            .file("remove", &path)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_while_publishing_is_cleared_but_nothing_else_ever_is() {
        let dir = tempfile::tempdir().unwrap();
        let path = |name: &str| dir.path().join(name);
        fs::create_dir_all(path(".archiver-restore/data")).unwrap();
        fs::write(path(".archiver-restore/moving"), "base\nPG_VERSION").unwrap();
        fs::create_dir(path("base")).unwrap();
        for other in ["notes.txt", VERSION_FILE] {
            fs::write(path(other), "").unwrap();
            assert!(Target::claim(dir.path()).is_err());
            assert!(path(other).exists() && path("base").exists());
            fs::remove_file(path(other)).unwrap();
        }
        let target = Target::claim(dir.path()).unwrap();
        assert!(!path("base").exists());
        assert!(Target::claim(dir.path()).is_err(), "two restores must not share a target");
        drop(target);
        assert_eq!(names_in(dir.path()).unwrap(), [] as [OsString; 0]);
    }
}
