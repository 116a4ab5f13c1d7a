//! A directory as a store.
//!
//! An object is staged beside its place, synced, and then linked or renamed in. A compare-and-swap
//! holds a kernel lock on the old file for the swap, so it holds between processes and leaves
//! nothing behind when one dies.

mod full_disk;
mod owner;

use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use tempfile::NamedTempFile;

use super::{
    Condition, Download, Listing, Meta, Object, Role, Store, StoreErrorKind, Upload, UploadPlan,
    Uploaded, Version, check_key, too_large,
};
use crate::{
    error::FileContext,
    files,
    pipeline::{blocking, chunks},
};

const READ_BYTES: usize = 1 << 20;
const WRITEBACK_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub(super) struct Dir {
    /// The directory that was named, which must exist.
    base: PathBuf,
    /// `base`, or a prefix below it that is created when needed.
    root: PathBuf,
    role: Role,
}

impl Dir {
    pub fn new(root: PathBuf, role: Role) -> Self {
        Self { base: root.clone(), root, role }
    }

    fn path(&self, key: &str) -> Result<PathBuf> {
        check_key(key).map_err(|why| anyhow!(why))?;
        Ok(self.root.join(key))
    }

    /// Runs `work` on the path of `key`, off the runtime.
    async fn with<T: Send + 'static>(
        &self,
        key: &str,
        work: impl FnOnce(&Self, &Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (store, path) = (self.clone(), self.path(key)?);
        blocking::run(move |_| work(&store, &path)).await
    }

    fn check_exists(&self) -> Result<()> {
        let (role, base) = (self.role, self.base.display());
        match fs::metadata(&self.base) {
            Ok(meta) if meta.is_dir() => Ok(()),
            Ok(_) => bail!("the {role} {base} is not a directory"),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("the {role} directory {base} does not exist; check the path and its mount")
            }
            Err(error) => Err(error).file("open", &self.base),
        }
    }

    /// `None` where the object is absent and the store is not.
    fn optional<T>(&self, result: io::Result<T>, action: &str, path: &Path) -> Result<Option<T>> {
        if result.is_err() {
            self.check_exists()?;
        }
        files::unless_gone(result).file(action, path)
    }

    fn open(&self, path: &Path) -> Result<Option<(File, u64)>> {
        self.optional(files::open_regular(path), "read", path)
    }

    fn stage(&self, path: &Path) -> Result<NamedTempFile> {
        self.check_exists()?;
        let dir = files::parent(path);
        let missing: Vec<_> =
            dir.ancestors().take_while(|dir| *dir != self.base && !dir.exists()).collect();
        missing.into_iter().rev().try_for_each(make_dir)?;
        files::staged_file(dir).inspect(|staged| owner::inherit(staged.as_file(), dir))
    }

    fn stage_bytes(&self, path: &Path, bytes: &[u8]) -> Result<NamedTempFile> {
        let staged = self.stage(path)?;
        let mut file = staged.as_file();
        file.write_all(bytes).and_then(|()| file.sync_all()).file("write", path)?;
        Ok(staged)
    }

    fn swap(&self, path: &Path, bytes: &[u8], expected: &Version) -> Result<bool> {
        let staged = self.stage_bytes(path, bytes).or_else(|error| {
            if !full_disk::is_full(&error) {
                return Err(error);
            }
            // What fills the disk may be the half-written archive of a killed run.
            files::sweep(files::parent(path), files::STAGED_PREFIX);
            self.stage_bytes(path, bytes)
        });
        let is_json = path.extension().is_some_and(|it| it == "json");
        let staged = match staged {
            Err(error) if is_json && full_disk::is_full(&error) => None,
            staged => Some(staged?),
        };
        // Opened for writing because NFS locks nothing else.
        let old = File::options().read(true).write(true).open(path);
        let Some(mut old) = self.optional(old, "replace", path)? else { return Ok(false) };
        old.lock().file("lock", path)?;
        let mut stored = Vec::new();
        old.read_to_end(&mut stored).file("read", path)?;
        // Whoever held the lock before us may have replaced the file.
        if !files::is_at(&old, path).file("read", path)? || version(&stored) != *expected {
            return Ok(false);
        }
        let Some(staged) = staged else {
            return full_disk::overwrite_json(&old, &stored, bytes)
                .file("write", path)
                .map(|()| true);
        };
        // The staged file keeps its own lock until the rename is durable.
        let _new = staged.persist(path).file("replace", path)?;
        files::sync(files::parent(path)).map(|()| true)
    }
}

/// Adds the way out to the error of a new object for which a store of backups has no room.
fn point_to_prune(role: Role, error: anyhow::Error) -> anyhow::Error {
    if role == Role::Primary || !full_disk::is_full(&error) {
        return error;
    }
    error.context(format!(
        "the {role} is full (`archiver prune` with a retention rule frees space, even on a full disk)"
    ))
}

/// Backups hold the whole database, so other users get no access.
fn make_dir(dir: &Path) -> Result<()> {
    match DirBuilder::new().mode(0o770).create(dir) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        made => {
            made.file("create", dir)?;
            owner::inherit_dir(dir, files::parent(dir));
            files::sync(files::parent(dir))
        }
    }
}

/// False if `path` is taken. The staged file is already synced.
fn publish_new(staged: NamedTempFile, path: &Path) -> Result<bool> {
    match staged.persist_noclobber(path) {
        Err(failed) if failed.error.kind() == ErrorKind::AlreadyExists => Ok(false),
        published => {
            published.file("create", path)?;
            files::sync(files::parent(path)).map(|()| true)
        }
    }
}

fn version(bytes: &[u8]) -> Version {
    Version {
        etag: Some(hex::encode(<sha2::Sha256 as sha2::Digest>::digest(bytes))),
        generation: None,
    }
}

fn to_meta(key: String, meta: &fs::Metadata) -> io::Result<Meta> {
    let modified = chrono::DateTime::from_timestamp(meta.mtime(), meta.mtime_nsec() as u32);
    Ok(Meta { key, size: meta.len(), modified: modified.ok_or(ErrorKind::InvalidData)? })
}

fn stream(file: File, size: u64, path: PathBuf) -> Download {
    let read = move |(mut file, left): (File, u64)| {
        let path = path.clone();
        blocking::run(move |_| {
            let piece = chunks::read_chunk(&mut file, left.min(READ_BYTES as u64) as usize);
            match piece.file("read", &path)? {
                None if left > 0 => bail!("{} shrank while it was read", path.display()),
                piece => Ok(piece.map(|piece| (piece.clone(), (file, left - piece.len() as u64)))),
            }
        })
    };
    Download { size, body: futures::stream::try_unfold((file, size), read).boxed() }
}

/// A file that is in no store.
pub(crate) fn download_file(path: &Path) -> Result<Download> {
    let (file, size) = files::open_regular(path).file("read", path)?;
    Ok(stream(file, size, path.into()))
}

#[async_trait]
impl Store for Dir {
    fn url(&self, key: &str) -> String {
        if key.is_empty() { self.root.clone() } else { self.root.join(key) }.display().to_string()
    }

    fn identity(&self) -> String {
        // The part that does not exist yet is taken as typed.
        let root = std::path::absolute(&self.root).unwrap_or_else(|_| self.root.clone());
        let resolve = |known: &Path| {
            let rest = root.strip_prefix(known).ok()?;
            Some(known.canonicalize().ok()?.iter().chain(rest).collect::<PathBuf>())
        };
        root.ancestors().find_map(resolve).as_ref().unwrap_or(&root).display().to_string()
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.root)
    }

    fn child(&self, prefix: &str) -> Result<Arc<dyn Store>> {
        Ok(Arc::new(Self { root: self.path(prefix.trim_end_matches('/'))?, ..self.clone() }))
    }

    fn awaits_creation(&self) -> bool {
        !self.base.exists() && files::parent(&self.base).exists()
    }

    async fn create(&self) -> Result<()> {
        let (base, role) = (self.base.clone(), self.role);
        blocking::run(move |_| {
            let parent = files::parent(&base);
            if !parent.exists() {
                bail!(
                    "cannot create the {role} directory {}: its parent does not exist; check the \
                     path and its mount",
                    base.display()
                );
            }
            if base.exists() { Ok(()) } else { make_dir(&base) }
        })
        .await
    }

    async fn get(&self, key: &str, limit: u64) -> Result<Option<Object>> {
        self.with(key, move |store, path| {
            let Some((mut file, _)) = store.open(path)? else { return Ok(None) };
            // On a full disk the index is rewritten in place, under its lock.
            let _ = file.lock_shared();
            let size = file.metadata().file("read", path)?.len();
            if size > limit {
                return Err(too_large(&path.display().to_string(), size, limit));
            }
            let bytes = chunks::read_chunk(&mut file, size as usize).file("read", path)?;
            let bytes = bytes.unwrap_or_default();
            Ok(Some(Object { version: version(&bytes), bytes }))
        })
        .await
    }

    async fn head(&self, key: &str) -> Result<Option<Meta>> {
        let name = key.to_owned();
        self.with(key, |store, path| {
            let meta = fs::metadata(path).and_then(|meta| to_meta(name, &meta));
            store.optional(meta, "read", path)
        })
        .await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        let parent = prefix[..prefix.rfind('/').map_or(0, |at| at + 1)].to_owned();
        let dir = match parent.strip_suffix('/') {
            Some(parent) => self.path(parent)?,
            None => self.root.clone(),
        };
        let (store, prefix, after) = (self.clone(), prefix.to_owned(), after.map(str::to_owned));
        blocking::run(move |_| {
            let mut listing = Listing::default();
            for entry in store.optional(fs::read_dir(&dir), "list", &dir)?.into_iter().flatten() {
                let entry = entry.file("list", &dir)?;
                let Ok(name) = entry.file_name().into_string() else { continue };
                let key = format!("{parent}{name}");
                let is_wanted = key.starts_with(&prefix) && Some(&key) > after.as_ref();
                if !is_wanted || name.starts_with(files::STAGED_PREFIX) {
                    continue;
                }
                let path = entry.path();
                if entry.file_type().is_ok_and(|it| it.is_symlink()) && files::is_link_cycle(&path)
                {
                    continue;
                }
                match store.optional(fs::metadata(&path), "list", &path)? {
                    Some(meta) if meta.is_dir() => listing.dirs.push(key + "/"),
                    Some(meta) => listing.objects.push(to_meta(key, &meta).file("list", &path)?),
                    None => {}
                }
            }
            listing.objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            listing.dirs.sort_unstable();
            Ok(listing)
        })
        .await
    }

    async fn put(&self, key: &str, bytes: Bytes, condition: Condition<'_>) -> Result<bool> {
        let expected = condition.expected().cloned();
        self.with(key, move |store, path| match expected {
            Some(expected) => store.swap(path, &bytes, &expected),
            None => store
                .stage_bytes(path, &bytes)
                .and_then(|staged| publish_new(staged, path))
                .map_err(|error| point_to_prune(store.role, error)),
        })
        .await
    }

    async fn delete(&self, key: &str) -> Result<()> {
        self.with(key, |store, path| {
            store.optional(fs::remove_file(path), "delete", path).map(drop)
        })
        .await
    }

    async fn download(&self, key: &str) -> Result<Download> {
        self.with(key, |store, path| match store.open(path)? {
            Some((file, size)) => Ok(stream(file, size, path.into())),
            None => Err(StoreErrorKind::Missing.error(format!("{} is missing", path.display()))),
        })
        .await
    }

    async fn upload(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        let key = plan.key.clone();
        let staged = self.with(&plan.key, |store, path| {
            let (file, path) = (store.stage(path)?, path.into());
            Ok(Staged { file, path, key, written: 0, writeback_end: 0 })
        });
        let staged = staged.await.map_err(|error| point_to_prune(self.role, error))?;
        Ok(Box::new(DirUpload { staged: Some(staged), role: self.role }))
    }

    async fn sweep(&self, prefix: &str) {
        let sweep = |_: &Self, dir: &Path| {
            files::sweep(dir, files::STAGED_PREFIX);
            Ok(())
        };
        let _ = self.with(prefix.trim_end_matches('/'), sweep).await;
    }
}

struct DirUpload {
    /// Empty while a write is under way, and after one has failed.
    staged: Option<Staged>,
    role: Role,
}

struct Staged {
    file: NamedTempFile,
    path: PathBuf,
    key: String,
    written: u64,
    writeback_end: u64,
}

impl DirUpload {
    fn take(&mut self) -> Result<Staged> {
        self.staged.take().ok_or_else(|| anyhow!("the upload has already failed"))
    }
}

#[async_trait]
impl Upload for DirUpload {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        let mut staged = self.take()?;
        let write = blocking::run(move |_| {
            staged.file.as_file().write_all(&bytes).file("write", &staged.path)?;
            staged.written += bytes.len() as u64;
            if staged.written - staged.writeback_end >= WRITEBACK_BYTES {
                files::start_writeback(staged.file.as_file(), staged.written);
                staged.writeback_end = staged.written;
            }
            Ok(staged)
        });
        self.staged = Some(write.await.map_err(|error| point_to_prune(self.role, error))?);
        Ok(())
    }

    async fn finish(mut self: Box<Self>) -> Result<Option<Uploaded>> {
        let Staged { file, path, key, .. } = self.take()?;
        blocking::run(move |_| {
            file.as_file().sync_all().file("write", &path)?;
            Ok(publish_new(file, &path)?.then(|| Uploaded { key, ..Uploaded::default() }))
        })
        .await
        .map_err(|error| point_to_prune(self.role, error))
    }
}
