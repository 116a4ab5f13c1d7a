//! Reads an archive: stored bytes in, checked members out.

use anyhow::Result;

use super::{
    encryption::Identities,
    format::Signature,
    gzip::{self, Inflater, Original},
    inspect::{Findings, Inspector},
    tar::{Member, TarReader},
};
use crate::{
    entry::Codec,
    error::from_decoder,
    pipeline::chunks::{self, Chunks, Cursor},
    postgres::{control::Control, lsn::Lsn},
};

/// How many pieces the decompressing thread may be ahead, so that neither side waits for the other.
const AHEAD: usize = 16;

/// Takes the members of an archive as it is read.
pub(crate) trait Visitor {
    fn begin(&mut self, member: &Member) -> Result<()>;
    fn write(&mut self, piece: &[u8]) -> Result<()>;

    /// Takes the member that `tar` has just returned.
    fn copy(&mut self, member: &Member, tar: &mut TarReader) -> Result<()> {
        self.begin(member)?;
        while let Some(piece) = tar.body()? {
            self.write(&piece)?;
        }
        Ok(())
    }

    /// Is shown a member that a backup leaves out.
    fn skip(&mut self, _member: &Member, _tar: &mut TarReader) -> Result<()> {
        Ok(())
    }
}

/// For reading an archive only to check it.
impl Visitor for () {
    fn begin(&mut self, _: &Member) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }
}

/// A visitor that inspects what it is given.
pub(crate) trait Inspecting: Visitor {
    /// `pg_control`, once it has gone by. To be asked between members.
    fn control(&mut self) -> Result<Option<Control>>;
}

/// Inspects members on their way to another visitor.
pub(crate) struct Inspected<'a, V> {
    inspector: Inspector,
    visitor: &'a mut V,
}

impl<'a, V> Inspected<'a, V> {
    pub fn new(visitor: &'a mut V) -> Self {
        Self { inspector: Inspector::default(), visitor }
    }

    pub fn finish(mut self, wal_end: Option<Lsn>) -> Result<Findings> {
        self.inspector.finish(wal_end)
    }
}

impl<V: Visitor> Visitor for Inspected<'_, V> {
    fn begin(&mut self, member: &Member) -> Result<()> {
        self.inspector.begin(member)?;
        self.visitor.begin(member)
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        self.inspector.feed(piece);
        self.visitor.write(piece)
    }
}

impl<V: Visitor> Inspecting for Inspected<'_, V> {
    fn control(&mut self) -> Result<Option<Control>> {
        self.inspector.control()
    }
}

/// Reads `tar` to its end, checks it, and hands every member to `visitor`.
pub(crate) fn read(
    tar: Chunks,
    wal_end: Option<Lsn>,
    visitor: &mut impl Visitor,
) -> Result<Findings> {
    let (mut tar, mut checked) = (TarReader::new(tar), Inspected::new(visitor));
    while let Some(member) = tar.next_member()? {
        checked.copy(&member, &mut tar)?;
    }
    checked.finish(wal_end)
}

/// Decrypts and decompresses, on threads of their own. The bytes themselves tell the format, so a
/// renamed file still opens. For gzip there is also what a writer needs to reuse its bytes.
pub(crate) fn unpack(stored: Chunks, keys: &Identities) -> Result<(Chunks, Option<Original>)> {
    let (signature, packed) = match peek(stored)? {
        (Signature::Age, sealed) => peek(Box::new(chunks::read_ahead(keys.decrypt(sealed)?, 4)?))?,
        plain => plain,
    };
    Ok(match signature {
        Signature::Packed(Codec::Gzip) => {
            let (tar, original) = gzip::tap(chunks::read_ahead(Inflater::new(packed), AHEAD)?);
            (tar, Some(original))
        }
        Signature::Packed(Codec::Zstd) => {
            let decoder = zstd::Decoder::new(Cursor::new(packed))?;
            let tar = chunks::from_reader(decoder, |error| from_decoder("zstd", error));
            (Box::new(chunks::read_ahead(tar, AHEAD)?), None)
        }
        _ => (packed, None),
    })
}

/// [`unpack`] for a caller that only reads.
pub(crate) fn decode(stored: Chunks, keys: &Identities) -> Result<Chunks> {
    Ok(unpack(stored, keys)?.0)
}

fn peek(stream: Chunks) -> Result<(Signature, Chunks)> {
    let mut stream = stream.fuse();
    let (mut start, mut read) = (Vec::new(), Vec::new());
    while start.len() < Signature::BYTES {
        let Some(chunk) = stream.next().transpose()? else { break };
        start.extend(chunk.iter().take(Signature::BYTES));
        read.push(Ok(chunk));
    }
    Ok((Signature::of(&start), Box::new(read.into_iter().chain(stream))))
}
