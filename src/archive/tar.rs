//! Tar framing over shared buffers. The `tar` crate reads and builds the headers.
//!
//! Its own reader would copy every byte, take a cut between two members for the end, read long
//! names without a cap, and stop before the codec's trailer.

use anyhow::Result;
use bytes::Bytes;
use tar::{EntryType, Header};

use crate::{
    error::damaged,
    pipeline::chunks::{Chunks, Cursor},
};

pub(crate) const BLOCK: usize = 512;
const MAX_NAME_BYTES: usize = 1024;
const MAX_EXTENSION_BYTES: u64 = 64 << 10;
/// zeropg reads sizes in octal only. Postgres's files end at 1 GiB.
const MAX_FILE_BYTES: u64 = (8 << 30) - 1;
const MAX_TRAILING_BYTES: u64 = 16 << 20;

/// A file or directory in an archive.
#[derive(Debug, Clone)]
pub(crate) struct Member {
    /// Relative, with no empty, `.` or `..` part.
    pub path: String,
    pub is_dir: bool,
    pub size: u64,
    pub mtime: u64,
    pub owner: String,
    /// The header that it was read with, where that alone says all of the above.
    original: Option<Box<Header>>,
}

impl Member {
    pub fn file(path: String, size: u64, mtime: u64) -> Self {
        Self { path, is_dir: false, size, mtime, owner: String::new(), original: None }
    }

    pub fn dir(path: String, mtime: u64) -> Self {
        Self { is_dir: true, ..Self::file(path, 0, mtime) }
    }

    /// The blocks that go before its body: ustar, with a GNU long name where one is needed.
    pub fn header(&self) -> Result<Vec<u8>> {
        if let Some(original) = &self.original {
            return Ok(original.as_bytes().to_vec());
        }
        let name = format!("{}{}", self.path, if self.is_dir { "/" } else { "" });
        let mut blocks = Vec::new();
        if name.len() > 100 {
            let length = name.len() as u64 + 1;
            blocks.extend(self.block("././@LongLink", EntryType::GNULongName, length)?);
            blocks.extend(name.as_bytes());
            blocks.resize((blocks.len() + 1).next_multiple_of(BLOCK), 0);
        }
        let kind = if self.is_dir { EntryType::Directory } else { EntryType::Regular };
        blocks.extend(self.block(&name[..name.floor_char_boundary(100)], kind, self.size)?);
        Ok(blocks)
    }

    fn block(&self, name: &str, kind: EntryType, size: u64) -> Result<[u8; BLOCK]> {
        let mut header =
            if kind.is_gnu_longname() { Header::new_gnu() } else { Header::new_ustar() };
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_entry_type(kind);
        header.set_mode(if self.is_dir { 0o700 } else { 0o600 });
        header.set_uid(0);
        header.set_gid(0);
        header.set_username(&self.owner)?;
        header.set_size(size);
        header.set_mtime(self.mtime.min(MAX_FILE_BYTES));
        header.set_cksum();
        Ok(*header.as_bytes())
    }
}

/// The zeros that fill a body of `size` up to a whole block.
pub(crate) fn padding(size: u64) -> &'static [u8] {
    &[0; BLOCK][..(size.next_multiple_of(BLOCK as u64) - size) as usize]
}

pub(crate) struct TarReader {
    input: Cursor,
    /// The current member's size, and how much of it is unread.
    size: u64,
    unread: u64,
}

impl TarReader {
    pub fn new(tar: Chunks) -> Self {
        Self { input: Cursor::new(tar), size: 0, unread: 0 }
    }

    /// The next member. `None` comes only after the end marker and the end of the stream, so
    /// every check on the way has passed by then.
    pub fn next_member(&mut self) -> Result<Option<Member>> {
        let mut long_name = None;
        loop {
            let Some(header) = self.next_header()? else { return Ok(None) };
            let kind = header.entry_type();
            if kind.is_gnu_longname() {
                long_name = self.extension()?.split(|&byte| byte == 0).next().map(<[u8]>::to_vec);
            } else if kind.is_pax_local_extensions() || kind.is_pax_global_extensions() {
                long_name = pax_path(&self.extension()?)?.or(long_name);
            } else if let Some(member) = self.member(header, long_name.take())? {
                return Ok(Some(member));
            }
        }
    }

    /// The next piece of the current member's body.
    pub fn body(&mut self) -> Result<Option<Bytes>> {
        if self.unread == 0 {
            return Ok(None);
        }
        let piece = self.input.read_up_to(self.unread)?.ok_or_else(cut_short)?;
        self.unread -= piece.len() as u64;
        Ok(Some(piece))
    }

    /// Fills `buffer` from the current member's body, with zeros past its end.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let (wanted, past) = buffer.split_at_mut(self.unread.min(buffer.len() as u64) as usize);
        past.fill(0);
        self.unread -= wanted.len() as u64;
        self.exactly(wanted)
    }

    /// The start of the current member, which is all that a small file has.
    pub fn small_body(&mut self) -> Result<Vec<u8>> {
        let mut body = vec![0; self.unread.min(MAX_EXTENSION_BYTES) as usize];
        self.fill(&mut body).map(|()| body)
    }

    fn exactly(&mut self, buffer: &mut [u8]) -> Result<()> {
        if self.input.fill(buffer)? == buffer.len() { Ok(()) } else { Err(cut_short()) }
    }

    fn next_header(&mut self) -> Result<Option<Header>> {
        while self.body()?.is_some() {}
        let mut block = [0; BLOCK];
        self.exactly(&mut block[..padding(self.size).len()])?;
        if block != [0; BLOCK] {
            return Err(damaged!("the tar has data in the padding after a file"));
        }
        self.exactly(&mut block)?;
        if block == [0; BLOCK] {
            return self.finish().map(|()| None);
        }
        let header = Header::from_byte_slice(&block).clone();
        let mut summed = header.clone();
        summed.set_cksum();
        if header.cksum().ok() != summed.cksum().ok() {
            return Err(damaged!("a tar header fails its checksum: it is damaged, or not a tar"));
        }
        self.size =
            header.entry_size().ok().filter(|size| *size <= MAX_FILE_BYTES).ok_or_else(|| {
                damaged!("a tar header has a broken size, or one of 8 GiB or more")
            })?;
        self.unread = self.size;
        Ok(Some(header))
    }

    fn finish(&mut self) -> Result<()> {
        let mut trailing = 0;
        while let Some(piece) = self.input.read_up_to(u64::MAX)? {
            trailing += piece.len() as u64;
            if piece.iter().any(|&byte| byte != 0) || trailing > MAX_TRAILING_BYTES {
                return Err(damaged!("the tar goes on after its end marker"));
            }
        }
        if trailing < BLOCK as u64 { Err(cut_short()) } else { Ok(()) }
    }

    fn extension(&mut self) -> Result<Vec<u8>> {
        if self.size > MAX_EXTENSION_BYTES {
            return Err(damaged!("the tar has a long name or pax record of over 64 KiB"));
        }
        self.small_body()
    }

    /// `None` for the archive's root, which needs no member.
    fn member(&self, header: Header, long_name: Option<Vec<u8>>) -> Result<Option<Member>> {
        let is_plain = long_name.is_none() && header.as_old().size[0] < 0x80;
        let name = long_name.unwrap_or_else(|| header.path_bytes().into_owned());
        let path = safe_path(&name)?;
        let is_dir = match header.entry_type() {
            EntryType::Directory if self.size == 0 => true,
            EntryType::Regular if !path.is_empty() && !name.ends_with(b"/") => false,
            _ => {
                return Err(damaged!(
                    "the tar's {path:?} is a link or other special member; a datadir holds only \
                     files and directories"
                ));
            }
        };
        let is_plain = is_plain && name.strip_suffix(b"/").unwrap_or(&name) == path.as_bytes();
        Ok((!path.is_empty()).then(|| Member {
            is_dir,
            size: self.size,
            mtime: header.mtime().unwrap_or(0),
            owner: header.username().ok().flatten().unwrap_or_default().into(),
            original: is_plain.then(|| Box::new(header)),
            path,
        }))
    }
}

fn cut_short() -> anyhow::Error {
    damaged!("the tar is cut short: it ends before its end marker")
}

/// The path that pax records give. They may not change what zeropg, which ignores them, would read.
fn pax_path(records: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut path = None;
    for record in tar::PaxExtensions::new(records) {
        let record = record.map_err(|_| damaged!("the tar has a broken pax record"))?;
        match record.key_bytes() {
            b"path" => path = Some(record.value_bytes().to_vec()),
            key if key == b"size" || key.starts_with(b"GNU.sparse") => {
                return Err(damaged!("the tar has a sparse or oversized file"));
            }
            _ => {}
        }
    }
    Ok(path)
}

/// The path of a member for this file. `None` if [`TarReader`] would refuse it.
pub(crate) fn name_for(name: &[u8], size: u64) -> Option<String> {
    safe_path(name).ok().filter(|_| size <= MAX_FILE_BYTES)
}

/// `name` relative to the archive's root. A leading `/` is how PGlite spells that root.
fn safe_path(name: &[u8]) -> Result<String> {
    let Some(name) = std::str::from_utf8(name).ok().filter(|name| name.len() <= MAX_NAME_BYTES)
    else {
        return Err(damaged!("a name in the tar is not UTF-8, or is over {MAX_NAME_BYTES} bytes"));
    };
    let parts: Vec<_> = name.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    if parts.contains(&"..") || name.contains(char::is_control) {
        return Err(damaged!("the tar has an unsafe path, {name:?}, that could leave the target"));
    }
    if parts.iter().any(|part| part.len() > 255) {
        return Err(damaged!("a name in the tar has a part of over 255 bytes"));
    }
    Ok(parts.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::chunks;

    fn paths(tar: &[u8]) -> Result<Vec<String>> {
        let mut reader = TarReader::new(chunks::split(tar, 100));
        std::iter::from_fn(|| reader.next_member().transpose()).map(|m| Ok(m?.path)).collect()
    }

    #[test]
    fn long_names_round_trip_and_every_cut_is_an_error() {
        let long = format!("base/{}", "é".repeat(90));
        let mut tar = Member::dir("base".into(), 0).header().unwrap();
        tar.extend(Member::file(long.clone(), 3, 0).header().unwrap());
        tar.extend([b"abc", padding(3), &[0; 2 * BLOCK]].concat());
        assert_eq!(paths(&tar).unwrap(), ["base", &long]);
        let mut other_reader = tar::Archive::new(tar.as_slice());
        let last = other_reader.entries().unwrap().last().unwrap().unwrap();
        assert_eq!(last.path_bytes(), long.as_bytes());
        for length in 0..tar.len() {
            assert!(paths(&tar[..length]).is_err(), "cut at {length}");
        }
    }
}
