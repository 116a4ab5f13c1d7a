//! An opened datadir: the files that say what it is, and the list of all others.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use crate::{
    archive::{datadir::pack, description, inspect::VERSION_FILE, tar::Member},
    entry::SourceKind,
    error::{self, ErrorKind, FileContext, damaged},
    files::{self, unless_gone},
    postgres::{
        PAGE,
        control::{self, ControlFile},
        version,
    },
    primary::{
        identity::{self, End},
        manifest::Manifest,
    },
    time::Time,
};

/// A small file may be caught while it is written, or while the app creates the datadir.
const READ_ATTEMPTS: u32 = 20;
const READ_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Root {
    pub path: PathBuf,
    pub major: String,
    /// As it was when the datadir was opened.
    pub control: ControlFile,
    /// What a restore left of its archive's description.
    description: Option<Vec<u8>>,
    /// Held open, so that a datadir made anew in this place cannot have the same file.
    version_file: File,
}

/// The size and the time of each of Postgres's files.
pub(super) type Fingerprint = Vec<(String, u64, Time)>;

impl Root {
    pub fn open(path: &Path) -> Result<Self> {
        let (version_file, major) = patiently(path, || read_required(path, VERSION_FILE))?;
        let major = version::major_in(&major);
        Ok(Self {
            control: read_control(path, &major)?,
            description: read_small(path, description::PATH)?.map(|(_, bytes)| bytes),
            path: path.into(),
            major,
            version_file,
        })
    }

    pub fn current_control(&self) -> Result<ControlFile> {
        read_control(&self.path, &self.major)
    }

    /// False once it has been deleted, or another has taken its place.
    pub fn is_in_place(&self) -> Result<bool> {
        let path = self.path.join(VERSION_FILE);
        files::is_at(&self.version_file, &path).file("read", &path)
    }

    pub fn manifest(&self, control: &ControlFile, end: &End) -> Manifest {
        identity::manifest(SourceKind::Datadir, control, self.description.as_deref(), end)
    }

    pub fn has_replaced_a_restore(&self) -> bool {
        self.description.as_ref().is_some_and(|it| identity::is_of_another(it, &self.control))
    }

    /// What a backup takes, in order.
    pub fn members(&self) -> Result<Vec<Member>> {
        let mut members = pack::members(&self.path)?;
        members.retain(|member| !is_temporary(&member.path));
        Ok(members)
    }

    pub fn fingerprint(&self) -> Result<Fingerprint> {
        let is_postgres = |it: &Member| {
            ["base", "global", "pg_", "postgresql."].iter().any(|start| it.path.starts_with(start))
        };
        let mut files = Vec::new();
        for member in self.members()?.into_iter().filter(is_postgres) {
            let path = self.path.join(&member.path);
            let meta = unless_gone(fs::metadata(&path)).file("read", &path)?;
            files.extend(meta.map(|meta| (member.path, member.size, files::changed_at(&meta))));
        }
        Ok(files)
    }

    pub fn last_written(&self) -> Result<Time> {
        Ok(self.fingerprint()?.into_iter().map(|(.., changed)| changed).max().unwrap_or_default())
    }
}

/// Whether Postgres deletes this when it starts: temporary tables and files, and its caches.
fn is_temporary(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    let is_temporary_table = path.starts_with("base/")
        && name.strip_prefix('t').is_some_and(|it| it.starts_with(|c: char| c.is_ascii_digit()));
    is_temporary_table
        || path.contains("pgsql_tmp")
        || path.starts_with("pg_stat_tmp/")
        || name.starts_with("pg_internal.init")
        || name.starts_with("xlogtemp.")
}

fn read_control(root: &Path, major: &str) -> Result<ControlFile> {
    patiently(root, || ControlFile::parse(read_required(root, control::PATH)?.1, major))
}

fn patiently<T>(root: &Path, read: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 1..READ_ATTEMPTS {
        match read() {
            Err(error) if error::kind(&error) == ErrorKind::Damaged => thread::sleep(READ_INTERVAL),
            result => return result,
        }
    }
    read().with_context(|| {
        format!("the datadir {} is too damaged to be backed up; restore a backup", root.display())
    })
}

fn read_required(root: &Path, name: &str) -> Result<(File, Vec<u8>)> {
    read_small(root, name)?.ok_or_else(|| damaged!("it has no {name}"))
}

fn read_small(root: &Path, name: &str) -> Result<Option<(File, Vec<u8>)>> {
    let (path, mut bytes) = (root.join(name), Vec::new());
    let opened = unless_gone(files::open_regular(&path)).file("read", &path)?;
    let Some((file, _)) = opened else { return Ok(None) };
    (&file).take(PAGE as u64).read_to_end(&mut bytes).file("read", &path)?;
    Ok(Some((file, bytes)))
}
