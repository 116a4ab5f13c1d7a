//! Writes an archive: members in, checked, compressed and encrypted bytes out.

use std::io::Write;

use anyhow::Result;

use super::{
    description::Description,
    encryption::Recipients,
    format::Format,
    gzip::{self, Original, ParallelGzip, Splice},
    inspect::{Findings, Inspector},
    reader::{Inspecting, Visitor},
    sink::{Sink, threads},
    tar::{BLOCK, Member, padding},
};
use crate::{
    commit::Commit,
    entry::{Codec, SourceKind},
    error::usage,
    postgres::{control::Control, lsn::Lsn},
};

/// Whoever chooses zstd wants small archives, and the lower levels gain little on gzip.
const ZSTD_LEVEL: u32 = 6;

/// How a tar becomes stored bytes.
#[derive(Debug, Clone)]
pub(crate) struct Packing {
    pub codec: Codec,
    pub level: Option<u32>,
    pub recipients: Recipients,
}

impl Packing {
    pub fn check_level(codec: Option<Codec>, level: Option<u32>) -> Result<()> {
        match (codec, level) {
            (_, None) | (None | Some(Codec::Gzip), Some(1..=9)) => Ok(()),
            (Some(Codec::Zstd), Some(1..=19)) => Ok(()),
            _ => {
                Err(usage!("--level is 1 to 9 for gzip and 1 to 19 for zstd; none takes no level"))
            }
        }
    }

    pub fn format(&self) -> Format {
        Format { codec: self.codec, encrypted: !self.recipients.is_empty() }
    }

    /// `original` is the gzip stream that is being rewritten, if there is one. Its bytes are reused
    /// unless a level was asked for.
    pub fn wrap<'a>(
        &self,
        out: Box<dyn Sink + 'a>,
        original: Option<Original>,
    ) -> Result<Box<dyn Sink + 'a>> {
        let out = self.recipients.encrypt(out)?;
        Ok(match self.codec {
            Codec::None => out,
            Codec::Gzip => {
                let gzip = ParallelGzip::new(out, self.level.unwrap_or(gzip::DEFAULT_LEVEL));
                match original.filter(|_| self.level.is_none()) {
                    Some(original) => Box::new(Splice::new(gzip, original)),
                    None => Box::new(gzip),
                }
            }
            Codec::Zstd => {
                let mut zstd = zstd::Encoder::new(out, self.level.unwrap_or(ZSTD_LEVEL) as i32)?;
                zstd.include_checksum(true)?;
                zstd.multithread(threads().min(4) as u32)?;
                zstd.set_parameter(zstd::zstd_safe::CParameter::JobSize(512 << 10))?;
                // The template databases repeat each other, about 8 MB apart. Stock zstd reads a
                // window of up to 128 MB with no flag.
                zstd.long_distance_matching(true)?;
                zstd.window_log(24)?;
                Box::new(zstd)
            }
        })
    }
}

pub(crate) struct ArchiveWriter<'a> {
    out: Box<dyn Sink + 'a>,
    inspector: Inspector,
    /// The current member's size, and how much of it is still to come.
    size: u64,
    owed: u64,
    source: Option<SourceKind>,
}

impl<'a> ArchiveWriter<'a> {
    /// `out` comes from [`Packing::wrap`].
    pub fn new(out: Box<dyn Sink + 'a>) -> Self {
        Self { out, inspector: Inspector::default(), size: 0, owed: 0, source: None }
    }

    pub fn with_source(self, source: Option<SourceKind>) -> Self {
        Self { source, ..self }
    }

    /// Adds the archive's description and its end. The WAL written must reach `end_lsn`.
    pub fn finish(mut self, commit: &Commit, end_lsn: Option<Lsn>) -> Result<Findings> {
        let mut findings = self.inspector.finish(end_lsn)?;
        let description = Description {
            commit: commit.clone(),
            start_lsn: findings.cluster.map(|cluster| cluster.redo),
            end_lsn,
            postgres_version: findings.postgres_version.clone(),
            source: self.source,
        };
        let (member, body) = description.encode(self.inspector.contents())?;
        self.begin(&member)?;
        self.write(&body)?;
        self.out.write_all(&[0; 2 * BLOCK])?;
        self.out.finish()?;
        findings.description = Some(description);
        Ok(findings)
    }
}

impl Visitor for ArchiveWriter<'_> {
    /// Starts a member, whose whole body must follow.
    fn begin(&mut self, member: &Member) -> Result<()> {
        anyhow::ensure!(self.owed == 0, "a file shrank while it was archived");
        self.inspector.begin(member)?;
        self.out.write_all(&member.header()?)?;
        (self.size, self.owed) = (member.size, member.size);
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        anyhow::ensure!(bytes.len() as u64 <= self.owed, "a file grew while it was archived");
        self.owed -= bytes.len() as u64;
        self.inspector.feed(bytes);
        self.out.write_all(bytes)?;
        if self.owed == 0 {
            self.out.write_all(padding(std::mem::take(&mut self.size)))?;
        }
        Ok(())
    }
}

impl Inspecting for ArchiveWriter<'_> {
    /// It waits for `PG_VERSION` too, so that no WAL is dropped by the rules of another major.
    fn control(&mut self) -> Result<Option<Control>> {
        Ok(self.inspector.control()?.filter(|_| self.inspector.has_version()))
    }
}
