//! Changes the WAL files of a datadir on disk.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::Result;

use crate::{
    archive::{inspect::VERSION_FILE, overlay::Overlay},
    error::{FileContext, damaged},
    files::unless_gone,
    pipeline::chunks::{self, CHUNK_BYTES},
    postgres::{
        PAGE,
        control::{self, Control},
        lsn::Lsn,
        version,
        wal::{self, LiveWal, WalLayout},
    },
};

/// The datadir's WAL files in order, each with the LSN that it starts at.
pub(crate) fn files(datadir: &Path, layout: WalLayout) -> Result<Vec<(Lsn, PathBuf)>> {
    let dir = datadir.join(wal::DIR);
    let mut files = Vec::new();
    for entry in unless_gone(fs::read_dir(&dir)).file("read", &dir)?.into_iter().flatten() {
        let entry = entry.file("read", &dir)?;
        let name = format!("{}/{}", wal::DIR, entry.file_name().to_string_lossy());
        files.extend(layout.parse_path(&name).map(|start| (start, entry.path())));
    }
    files.sort_unstable();
    Ok(files)
}

/// Removes dead files, zeroes dead pages, and pads what is left to whole files.
fn drop_dead(datadir: &Path, live: &LiveWal) -> Result<()> {
    for (start, path) in files(datadir, live.layout)? {
        if fs::metadata(&path).file("read", &path)?.len() > live.layout.file_bytes {
            return Err(damaged!("{} is larger than a WAL file", live.layout.path(start)));
        }
        let scrub = || {
            let mut file = File::options().read(true).write(true).open(&path)?;
            file.set_len(live.layout.file_bytes)?;
            let mut offset = 0;
            while let Some(piece) = chunks::read_chunk(&mut file, CHUNK_BYTES)? {
                if offset == 0 && !live.keeps(&piece[..PAGE], start) {
                    return fs::remove_file(&path);
                }
                let mut piece = Vec::from(piece);
                live.scrub(&mut piece, Lsn(start.0 + offset));
                file.write_all_at(&piece, offset)?;
                offset += piece.len() as u64;
            }
            Ok(())
        };
        scrub().file("write", &path)?;
    }
    Ok(())
}

/// Drops the datadir's dead WAL, and lays the overlay into what is left.
pub(crate) fn apply(datadir: &Path, mut overlay: Overlay) -> Result<()> {
    let read = |name: &str| {
        let path = datadir.join(name);
        let bytes = File::open(&path).and_then(|mut file| chunks::read_chunk(&mut file, PAGE));
        bytes.file("read", &path).map(Option::unwrap_or_default)
    };
    let major = version::major_in(&read(VERSION_FILE)?);
    if let Some(live) = overlay.live(Control::parse(&read(control::PATH)?)?.of_major(&major))? {
        drop_dead(datadir, &live)?;
    }
    while let Some((layout, (address, bytes))) = overlay.layout.zip(overlay.take()?) {
        lay(datadir, layout, address, &bytes)?;
    }
    overlay.finish()
}

/// Lays `bytes` into the files where `address` belongs.
///
/// Each file is padded to full size: Postgres takes a short file for the end of the log, and
/// silently loses the last commit.
fn lay(datadir: &Path, layout: WalLayout, address: Lsn, bytes: &[u8]) -> Result<()> {
    let (mut address, mut bytes) = (address, bytes);
    while !bytes.is_empty() {
        let offset = address.0 % layout.file_bytes;
        let (piece, rest) = bytes.split_at(bytes.len().min((layout.file_bytes - offset) as usize));
        let path = datadir.join(layout.path(address));
        let write = || {
            let mut options = File::options();
            let file = options.write(true).create(true).truncate(false).mode(0o600).open(&path)?;
            file.set_len(layout.file_bytes)?;
            file.write_all_at(piece, offset)
        };
        write().file("write", &path)?;
        (address, bytes) = (layout.file_after(address), rest);
    }
    Ok(())
}
