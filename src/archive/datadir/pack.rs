//! Reads a datadir on disk into an archive.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::{Result, bail};

use super::is_left_out;
use crate::{
    archive::{
        gzip::{DEFAULT_LEVEL, ParallelGzip},
        reader::Visitor,
        sink::Sink,
        tar::Member,
        writer::ArchiveWriter,
    },
    entry::Codec,
    error::FileContext,
    pipeline::chunks::{self, CHUNK_BYTES},
    postgres::wal,
};

/// The datadir's members, each directory before what it holds, and names in order.
pub(crate) fn members(datadir: &Path) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    let mut pending = vec![String::new()];
    while let Some(prefix) = pending.pop() {
        let dir = datadir.join(&prefix);
        for entry in fs::read_dir(&dir).file("read", &dir)? {
            let entry = entry.file("read", &dir)?;
            let path = format!("{prefix}{}", entry.file_name().to_string_lossy());
            let meta = entry.metadata().file("read", &entry.path())?;
            let mtime = meta.mtime().max(0) as u64;
            if meta.is_dir() {
                pending.push(format!("{path}/"));
                members.push(Member::dir(path, mtime));
            } else if !meta.is_file() {
                bail!("{} is neither a file nor a directory", entry.path().display());
            } else if !is_left_out(&path) {
                members.push(Member::file(path, meta.len(), mtime));
            }
        }
    }
    members.sort_by(|a, b| a.path.split('/').cmp(b.path.split('/')));
    Ok(members)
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
