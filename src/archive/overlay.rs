//! The WAL that is laid over a snapshot's own.

use anyhow::Result;

use crate::{
    error::damaged,
    pipeline::chunks::{Chunks, Cursor},
    postgres::{
        control::Control,
        lsn::Lsn,
        wal::{LiveWal, WalLayout},
    },
};

pub(crate) struct Overlay {
    /// How the source of the WAL says that it is cut into files.
    pub layout: Option<WalLayout>,
    /// Where the snapshot's own WAL ends, if that is known.
    pub flushed: Option<Lsn>,
    /// The part that is yet to be laid.
    next: Lsn,
    end: Lsn,
    bytes: Cursor,
    /// See [`Overlay::replacing_all_after`].
    shared_to: Option<Lsn>,
}

impl Overlay {
    /// `bytes` are the WAL from `flushed` up to `end`.
    pub fn new(
        layout: Option<WalLayout>,
        flushed: Option<Lsn>,
        end: Option<Lsn>,
        bytes: Chunks,
    ) -> Self {
        let next = flushed.unwrap_or(Lsn(0));
        Self {
            layout,
            flushed,
            next,
            end: end.unwrap_or(next),
            bytes: Cursor::new(bytes),
            shared_to: None,
        }
    }

    /// Makes the overlay the whole truth. Up to `shared_to` the snapshot must agree with it, and
    /// what the snapshot has past the overlay's end is zeroed, so that replay stops there.
    pub fn replacing_all_after(self, shared_to: Lsn) -> Self {
        Self { shared_to: Some(shared_to), ..self }
    }

    /// What is live in a snapshot with this control file. `None` where we cannot tell.
    pub fn live(&self, control: Control) -> Result<Option<LiveWal>> {
        let Some(cluster) = control.cluster() else { return Ok(None) };
        if self.layout.is_some_and(|layout| layout != cluster.wal) {
            return Err(damaged!(
                "pg_control has another WAL file size or timeline than the manifest"
            ));
        }
        let past_checkpoint = Lsn(cluster.checkpoint.0 + 1);
        let flushed = self.flushed.map_or(past_checkpoint, |flushed| flushed.max(past_checkpoint));
        Ok(Some(LiveWal { layout: cluster.wal, redo: cluster.redo, flushed }))
    }

    /// Where the next byte to lay belongs. `None` when all are laid.
    pub fn next(&self) -> Option<Lsn> {
        (self.next < self.end).then_some(self.next)
    }

    /// Whether any byte yet to be laid falls into `range`.
    pub fn touches(&self, range: std::ops::Range<Lsn>) -> bool {
        self.next.max(range.start) < self.end.min(range.end)
    }

    /// Lays the next bytes into `buffer`, which lies at `address`, as far as they belong there.
    pub fn lay(&mut self, address: Lsn, buffer: &mut [u8]) -> Result<()> {
        let stop = self.end.0.min(address.0 + buffer.len() as u64);
        if (address.0..stop).contains(&self.next.0) {
            let part = &mut buffer[(self.next.0 - address.0) as usize..(stop - address.0) as usize];
            let shared = self.shared_to.map_or(0, |to| to.0.saturating_sub(self.next.0));
            let own = part[..shared.min(part.len() as u64) as usize].to_vec();
            if self.bytes.fill(part)? < part.len() {
                return Err(damaged!("the WAL ends before {}", self.end));
            }
            if !part.starts_with(&own) {
                return Err(damaged!(
                    "its WAL after {} is not the archived WAL: one is foreign",
                    self.next
                ));
            }
            self.next = Lsn(stop);
        }
        if self.shared_to.is_some() {
            buffer[stop.saturating_sub(address.0) as usize..].fill(0);
        }
        Ok(())
    }

    /// The next bytes and where they belong, for a caller that can write anywhere.
    pub fn take(&mut self) -> Result<Option<(Lsn, bytes::Bytes)>> {
        let Some(address) = self.next() else { return Ok(None) };
        let piece = self.bytes.read_up_to(self.end.0 - address.0)?;
        let piece = piece.ok_or_else(|| damaged!("the WAL ends before {}", self.end))?;
        self.next.0 += piece.len() as u64;
        Ok(Some((address, piece)))
    }

    /// Reads the source to its end, where its last check is made.
    pub fn finish(mut self) -> Result<()> {
        let is_used_up = self.next().is_none() && self.bytes.read_up_to(1)?.is_none();
        anyhow::ensure!(is_used_up, "WAL was left over at {}", self.next);
        Ok(())
    }
}
