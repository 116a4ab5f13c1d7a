//! Reads a datadir on disk into an archive.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::Path,
};

use anyhow::{Result, bail};

use super::is_left_out;
use crate::{
    archive::{
        gzip::{DEFAULT_LEVEL, ParallelGzip},
        reader::Visitor,
        sink::Sink,
        tar::{self, Member},
        writer::ArchiveWriter,
    },
    entry::Codec,
    error::FileContext,
    files::{self, unless_gone},
    pipeline::chunks::{self, CHUNK_BYTES},
    postgres::wal,
};

/// The datadir's members, each directory before what it holds, and names in order. Links are
/// followed, as `pg_wal` and tablespaces may be one. Sockets, and what goes meanwhile, are left out.
pub(crate) fn members(datadir: &Path) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    let mut pending = vec![String::new()];
    while let Some(prefix) = pending.pop() {
        let dir = datadir.join(&prefix);
        for entry in unless_gone(fs::read_dir(&dir)).file("read", &dir)?.into_iter().flatten() {
            let entry = entry.file("read", &dir)?;
            let name = [prefix.as_bytes(), entry.file_name().as_bytes()].concat();
            let Some(member) = member(&entry.path(), &name)? else { continue };
            pending.extend(member.is_dir.then(|| format!("{}/", member.path)));
            members.push(member);
        }
    }
    members.sort_by(|a, b| a.path.split('/').cmp(b.path.split('/')));
    Ok(members)
}

fn member(place: &Path, name: &[u8]) -> Result<Option<Member>> {
    let Some(mut meta) = unless_gone(fs::symlink_metadata(place)).file("read", place)? else {
        return Ok(None);
    };
    if meta.is_symlink() {
        meta = fs::metadata(place).file("follow the link", place)?;
        if meta.is_dir() && files::is_link_cycle(place) {
            bail!("the link {} leads in a circle; move it out of the datadir", place.display());
        }
    }
    let Some(path) = tar::name_for(name, meta.len()) else {
        bail!(
            "an archive cannot hold the name or the size of {place:?}; move it out of the datadir"
        );
    };
    let mtime = meta.mtime().max(0) as u64;
    Ok(match path {
        _ if is_left_out(&path) => None,
        path if meta.is_dir() => Some(Member::dir(path, mtime)),
        path => meta.is_file().then(|| Member::file(path, meta.len(), mtime)),
    })
}

pub(crate) fn write(datadir: &Path, members: &[Member], out: &mut ArchiveWriter) -> Result<()> {
    for member in members {
        out.begin(member)?;
        if !member.is_dir {
            let path = datadir.join(&member.path);
            let mut file = File::open(&path).file("read", &path)?;
            while let Some(piece) =
                chunks::read_chunk(&mut file, CHUNK_BYTES).file("read", &path)?
            {
                out.write(&piece)?;
            }
        }
    }
    Ok(())
}

/// zeropg's rule: no compression if gzip leaves more than 65% of 4 MB of the largest table file.
pub(crate) fn choose_codec(datadir: &Path, members: &[Member]) -> Result<Codec> {
    let tables = members.iter().filter(|member| !member.path.starts_with(wal::DIR));
    let largest = tables.max_by_key(|member| member.size).filter(|member| member.size >= 1 << 20);
    let Some(largest) = largest else { return Ok(Codec::Gzip) };
    let path = datadir.join(&largest.path);
    let sample = File::open(&path).and_then(|mut file| chunks::read_chunk(&mut file, 4 << 20));
    let sample = sample.file("read", &path)?.unwrap_or_default();
    let mut packed = Vec::new();
    let mut gzip = Box::new(ParallelGzip::new(Box::new(&mut packed), DEFAULT_LEVEL));
    gzip.write_all(&sample)?;
    gzip.finish()?;
    Ok(if packed.len() * 100 > sample.len() * 65 { Codec::None } else { Codec::Gzip })
}
