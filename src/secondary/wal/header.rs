//! What a WAL chunk says of itself and of its window. It can be read without a key.

use serde::{Deserialize, Serialize};

use crate::{
    commit::{Point, Segment},
    entry::{Encryption, Sha256},
    postgres::{lsn::Lsn, records::RecordId, wal::WalLayout},
    time::Stamp,
};

/// A chunk holds whole records, and Postgres's largest is just under 1 GiB.
const MAX_WAL_BYTES: u64 = 1100 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    pub number: u64,
    /// The hash of the chunk before. A window's first chunk has none.
    pub previous: Option<Sha256>,
    pub window: WindowHeader,
    pub start_lsn: Lsn,
    pub end_lsn: Lsn,
    pub encrypted: bool,
    /// Read through [`Header::encryptions`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    recipients: Vec<Encryption>,
    /// The commits that end in this chunk, as far as the follower saw their ends.
    pub commits: Vec<CommitBoundary>,
    /// The last manifest whose WAL is all in the chain.
    pub reached: Option<Point>,
    /// When the primary was seen at `reached`, by the follower's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_at: Option<Stamp>,
    pub last_record: Option<LastRecord>,
    /// Where in the primary this chunk ends, if it ends with a manifest.
    pub source: Option<SourceObjects>,
}

/// How a window began. Every chunk repeats it, so that the last one tells the whole window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct WindowHeader {
    pub first_chunk: u64,
    pub generation: String,
    pub start_lsn: Lsn,
    #[serde(flatten)]
    pub layout: WalLayout,
    pub base: FirstBase,
    /// Why commits are missing between the window before and this one.
    pub gap: Option<String>,
}

/// The commit whose backup a window starts from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FirstBase {
    pub commit_seq: u64,
    pub committed_at: Stamp,
    pub last_record: Option<RecordId>,
}

/// Where a commit of the primary ends in the WAL.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommitBoundary {
    pub commit_seq: u64,
    pub end_lsn: Lsn,
    /// That of the commit's last record, if the follower read it in the same pass.
    pub crc: Option<u32>,
}

/// The chain's last record, by which a follower knows that the primary still has the same history.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LastRecord {
    pub start_lsn: Lsn,
    pub crc32: u32,
}

/// The manifest's snapshot and last segment.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceObjects {
    pub snapshot: String,
    pub segment: Option<Segment>,
}

impl Header {
    /// What a window's first chunk continues from: nothing, at the window's start.
    pub fn before(window: WindowHeader) -> Self {
        Self {
            number: window.first_chunk - 1,
            previous: None,
            start_lsn: window.start_lsn,
            end_lsn: window.start_lsn,
            window,
            encrypted: false,
            recipients: Vec::new(),
            commits: Vec::new(),
            reached: None,
            observed_at: None,
            last_record: None,
            source: None,
        }
    }

    pub fn opens_window(&self) -> bool {
        self.number == self.window.first_chunk
    }

    /// Each way in which the window's chunks up to this one are encrypted.
    pub fn encryptions(&self) -> Vec<Encryption> {
        match (self.recipients.is_empty(), self.encrypted) {
            (false, _) => self.recipients.clone(),
            (true, true) => vec![Encryption::UNRECORDED],
            (true, false) => vec![Encryption::NONE],
        }
    }

    pub(super) fn encrypted_as(self, encryption: Encryption) -> Self {
        let mut recipients = if self.opens_window() { Vec::new() } else { self.encryptions() };
        let encrypted = encryption != Encryption::NONE;
        if !recipients.contains(&encryption) {
            recipients.push(encryption);
        }
        if recipients == [Encryption::NONE] {
            recipients.clear();
        }
        Self { encrypted, recipients, ..self }
    }

    pub(super) fn is_possible(&self) -> bool {
        let WalLayout { timeline, file_bytes } = self.window.layout;
        let size = self.end_lsn.0.checked_sub(self.start_lsn.0);
        WalLayout::new(timeline, file_bytes).is_some()
            && (1..=self.number).contains(&self.window.first_chunk)
            && size.is_some_and(|size| size <= MAX_WAL_BYTES)
            && self.last_record.is_none_or(|record| record.start_lsn < self.end_lsn)
    }
}
