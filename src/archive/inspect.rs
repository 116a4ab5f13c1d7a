//! Checks a datadir as its files go by. Backup, verify and restore all use this one inspector.
//!
//! What makes the archive useless is an error. A bad page or WAL record is a finding, since a
//! damaged copy beats none.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use anyhow::Result;

use super::{
    description::{Description, is_description},
    essentials::Essentials,
    pages::PageChecker,
    tar::Member,
};
use crate::{
    entry::{Damage, Entry, Origin},
    error::damaged,
    postgres::{
        PAGE,
        control::{self, Cluster, Control},
        lsn::Lsn,
        page::RelationFile,
        records::{RecordId, RecordReader},
        version::{self, Postgres, UnknownLayout},
        wal,
    },
};

pub(crate) const VERSION_FILE: &str = "PG_VERSION";
const MAX_MEMBERS: usize = 1_000_000;
/// Enough for the files that are read whole.
const MAX_KEPT_BYTES: usize = 64 << 10;

/// What an archive turned out to hold.
#[derive(Debug, Clone)]
pub(crate) struct Findings {
    /// `None` for a Postgres whose layout we do not know.
    pub cluster: Option<Cluster>,
    /// Set where `cluster` is not.
    pub unknown_layout: Option<UnknownLayout>,
    pub postgres_version: String,
    pub description: Option<Description>,
    /// The last whole record of its WAL.
    pub last_record: Option<RecordId>,
    pub files: u64,
    pub bytes: u64,
    /// By their checksums, or by their headers where the database has none.
    pub pages_checked: u64,
    pub damage: Option<Damage>,
    /// A file or directory that Postgres needs to start, and that is gone, empty or broken.
    pub missing: Option<String>,
    /// What could not be checked, and why.
    pub unchecked: Option<String>,
}

impl Findings {
    /// Writes into `entry` what its archive says of itself, and any damage.
    pub fn record(&self, entry: &mut Entry) {
        entry.start_lsn = self.description.as_ref().and_then(|it| it.start_lsn);
        entry.end_lsn = self.description.as_ref().and_then(|it| it.end_lsn);
        entry.source = self.description.as_ref().and_then(|it| it.source);
        entry.last_record = self.last_record.filter(|last| Some(last.end_lsn) <= entry.end_lsn);
        entry.postgres_version = Some(self.postgres_version.clone());
        entry.unknown_layout = self.unknown_layout;
        entry.checked_later = self.cluster.is_some() && entry.start_lsn.is_none();
        entry.damaged = self.damage.clone();
    }
}

enum Role {
    Other,
    Relation { next_block: u32 },
    Wal { next: Lsn },
    Control,
    Version,
    Description,
    RelationMap { dir: &'static str },
}

struct Current {
    path: String,
    role: Role,
    crc: crc32fast::Hasher,
    /// Part of a page, or a small file so far.
    kept: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Inspector {
    current: Option<Current>,
    /// Whether each path seen is a directory, by the path's hash.
    paths: HashMap<u64, bool>,
    hasher: RandomState,
    control: Option<Control>,
    version: Option<String>,
    description: Option<Vec<u8>>,
    records: Option<RecordReader>,
    last_record: Option<RecordId>,
    last_wal_file: Option<Lsn>,
    wal_out_of_order: bool,
    /// The sum of every member's CRC, which does not depend on their order.
    contents: u64,
    files: u64,
    bytes: u64,
    pages: PageChecker,
    essentials: Essentials,
}

impl Inspector {
    /// Ends the member before, and starts on this one.
    pub fn begin(&mut self, member: &Member) -> Result<()> {
        self.end()?;
        self.record_path(member)?;
        self.essentials.note(member);
        self.files += u64::from(!member.is_dir);
        self.bytes += member.size;
        let mut crc = crc32fast::Hasher::new();
        crc.update(member.path.as_bytes());
        crc.update(&[member.is_dir.into()]);
        let role = self.role(member);
        self.current = Some(Current { path: member.path.clone(), role, crc, kept: Vec::new() });
        Ok(())
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        let Some(Current { path, role, crc, kept }) = &mut self.current else { return };
        crc.update(bytes);
        match role {
            Role::Relation { next_block } => {
                let mut check = |page: &[u8; PAGE]| {
                    self.pages.check(path, *next_block, page);
                    *next_block = next_block.wrapping_add(1);
                };
                if !kept.is_empty() {
                    let (rest_of_page, rest) = bytes.split_at(bytes.len().min(PAGE - kept.len()));
                    kept.extend_from_slice(rest_of_page);
                    bytes = rest;
                    if let Some(page) = kept.first_chunk() {
                        check(page);
                        kept.clear();
                    }
                }
                let (pages, rest) = bytes.as_chunks();
                pages.iter().for_each(check);
                kept.extend_from_slice(rest);
            }
            Role::Wal { next } => {
                if let Some(records) = &mut self.records {
                    records.push(*next, bytes, |record| self.last_record = Some(record.id()));
                }
                next.0 += bytes.len() as u64;
            }
            Role::Control | Role::Version | Role::Description | Role::RelationMap { .. } => {
                kept.extend(&bytes[..bytes.len().min(MAX_KEPT_BYTES - kept.len())]);
            }
            Role::Other => {}
        }
    }

    fn end(&mut self) -> Result<()> {
        let Some(Current { path, role, crc, kept }) = self.current.take() else { return Ok(()) };
        match role {
            Role::Relation { next_block } if !kept.is_empty() => {
                self.pages.cut_short(&path, next_block);
            }
            Role::Control => {
                self.control = Some(Control::parse(&kept)?);
                self.choose_layout();
            }
            Role::Version => {
                self.version = Some(version::major_in(&kept));
                self.choose_layout();
            }
            Role::RelationMap { dir } => self.essentials.add_map(dir, kept),
            Role::Description => {
                self.description = Some(kept);
                return Ok(());
            }
            _ => {}
        }
        self.contents = self.contents.wrapping_add(crc.finalize().into());
        Ok(())
    }

    /// Ends the current member, and returns `pg_control` if it has gone by.
    pub fn control(&mut self) -> Result<Option<Control>> {
        self.end().map(|()| self.control)
    }

    /// Whether `PG_VERSION` has gone by. Until then, a known layout may yet turn out unknown.
    pub(super) fn has_version(&self) -> bool {
        self.version.is_some()
    }

    /// Chooses the layout by `pg_control` and `PG_VERSION`, which come in either order.
    fn choose_layout(&mut self) {
        if let Some(major) = &self.version {
            self.control = self.control.map(|control| control.of_major(major));
        }
        if let Some(Control::Known(Cluster { wal, redo, .. }, layout)) = self.control
            && self.last_wal_file.is_none()
        {
            let records = RecordReader::new(wal, redo);
            self.records =
                Some(if self.has_version() { records.written_by(layout) } else { records });
        }
    }

    pub(super) fn contents(&self) -> u64 {
        self.contents
    }

    /// What was found. The WAL must reach `wal_end`, or else the end that the archive itself names.
    pub fn finish(&mut self, wal_end: Option<Lsn>) -> Result<Findings> {
        self.end()?;
        let lacks = |file| damaged!("it has no {file}, so it is not a Postgres datadir");
        let control = self.control.ok_or_else(|| lacks(control::PATH))?;
        let description = self.description.as_deref();
        let description =
            description.map(|body| Description::decode(body, self.contents)).transpose()?;
        let wal_end = wal_end.or(description.as_ref().and_then(|it| it.end_lsn));
        let cluster = control.cluster();
        let page_damage = cluster.and_then(|cluster| self.pages.damage(cluster.has_checksums));
        let wal_damage = cluster.and_then(|cluster| self.wal_damage(cluster, wal_end));
        let wal_was_skipped = self.wal_out_of_order && wal_damage.is_some();
        let postgres_version = self.version.clone().ok_or_else(|| lacks(VERSION_FILE))?;
        Ok(Findings {
            cluster,
            unknown_layout: control.unknown_layout(),
            description,
            last_record: cluster.and(self.last_record),
            files: self.files,
            bytes: self.bytes,
            pages_checked: cluster.map_or(0, |_| self.pages.pages),
            damage: page_damage.or(wal_damage.filter(|_| !self.wal_out_of_order)),
            missing: cluster.and_then(|cluster| self.essentials.missing(cluster)),
            unchecked: unchecked(control, &postgres_version, wal_was_skipped),
            postgres_version,
        })
    }

    fn role(&mut self, member: &Member) -> Role {
        let path = member.path.as_str();
        let cluster = self.control.and_then(Control::cluster);
        if member.is_dir {
            Role::Other
        } else if let Some(relation) = RelationFile::parse(path) {
            Role::Relation { next_block: relation.first_block }
        } else if let Some(next) = cluster.and_then(|cluster| cluster.wal.parse_path(path)) {
            self.wal_out_of_order |= self.last_wal_file.replace(next) > Some(next);
            Role::Wal { next }
        } else if let Some(dir) = Essentials::map_dir(path) {
            Role::RelationMap { dir }
        } else if is_description(member) {
            Role::Description
        } else {
            self.wal_out_of_order |= self.control.is_none() && wal::is_file(path);
            match path {
                control::PATH => Role::Control,
                VERSION_FILE => Role::Version,
                _ => Role::Other,
            }
        }
    }

    /// Refuses what could not be unpacked as it stands: a file twice, or as a directory too.
    fn record_path(&mut self, member: &Member) -> Result<()> {
        let parents = member.path.match_indices('/').map(|(at, _)| (&member.path[..at], true));
        for (path, is_dir) in parents.chain([(member.path.as_str(), member.is_dir)]) {
            let was_dir = self.paths.insert(self.hasher.hash_one(path), is_dir);
            if was_dir.is_some_and(|was_dir| !(was_dir && is_dir)) {
                return Err(damaged!("the tar holds {path:?} twice"));
            }
        }
        if self.paths.len() > MAX_MEMBERS {
            return Err(damaged!("the tar holds more than {MAX_MEMBERS} files"));
        }
        Ok(())
    }

    fn wal_damage(&self, cluster: Cluster, wal_end: Option<Lsn>) -> Option<Damage> {
        let records = self.records.as_ref()?;
        let stop = records.whole_to();
        let reason = if stop <= cluster.checkpoint {
            format!("the WAL ends at {stop}, before its checkpoint at {}", cluster.checkpoint)
        } else {
            let end = wal_end?;
            let why = records.break_before(end)?.reason;
            format!("the WAL ends at {stop}, before the commit's end at {end}: {why}")
        };
        let file = Some(cluster.wal.path(stop));
        Some(Damage { origin: Origin::Source, reason, file, block: None })
    }
}

/// What could not be checked, and why.
fn unchecked(control: Control, major: &str, wal_was_skipped: bool) -> Option<String> {
    let cluster = match control {
        Control::Known(cluster, _) => cluster,
        Control::Unknown(layout) => {
            let why = Postgres { major, layout: Some(layout) }.why_unknown();
            return Some(format!("pages and WAL were not checked: {why}"));
        }
    };
    let pages = (!cluster.has_checksums).then_some(
        "only the headers of pages were checked, not their contents: data checksums are off in \
         this database",
    );
    let wal =
        wal_was_skipped.then_some("the WAL was not checked: the tar's files are out of order");
    let parts: Vec<_> = pages.into_iter().chain(wal).collect();
    (!parts.is_empty()).then(|| parts.join("; "))
}
