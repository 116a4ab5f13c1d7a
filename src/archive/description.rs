//! The small file, last in each archive, by which the archive describes itself.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::tar::Member;
use crate::{
    commit::Commit,
    entry::{Entry, SourceKind},
    error::damaged,
    postgres::lsn::Lsn,
};

/// Sorts after `pg_wal`, so that a snapshot which inherits it still splices.
pub(crate) const PATH: &str = "zeropg-backup.json";
/// Marks the member as ours. A copy that was restored and tarred again describes another archive,
/// and has lost the mark.
const OWNER: &str = "cold-archiver";
const FORMAT_VERSION: u32 = 1;
const CHECKSUM_FIELD: &str = "\"checksum\": \"";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Description {
    #[serde(flatten)]
    pub commit: Commit,
    pub start_lsn: Option<Lsn>,
    pub end_lsn: Option<Lsn>,
    pub postgres_version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<SourceKind>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stored<T> {
    format_version: u32,
    #[serde(flatten)]
    description: T,
    checksum: String,
}

pub(super) fn is_description(member: &Member) -> bool {
    member.path == PATH && member.owner == OWNER
}

impl Description {
    /// Whether this can be the archive of `entry`. A key alone does not tell for a datadir, whose
    /// archive is named for the state in which its copy began.
    pub fn fits(&self, entry: &Entry) -> bool {
        entry.may_hold(&self.commit) || entry.inferred && self.source == Some(SourceKind::Datadir)
    }

    /// `contents` is the sum of the other members' CRCs, which the checksum covers too.
    pub(super) fn encode(&self, contents: u64) -> Result<(Member, Vec<u8>)> {
        let checksum = String::new();
        let mut stored = Stored { format_version: FORMAT_VERSION, description: self, checksum };
        stored.checksum = seal(&serde_json::to_string_pretty(&stored)?, contents);
        let body = serde_json::to_vec_pretty(&stored)?;
        let mtime = self.commit.committed_at.time().timestamp().max(0) as u64;
        let mut member = Member::file(PATH.into(), body.len() as u64, mtime);
        member.owner = OWNER.into();
        Ok((member, body))
    }

    pub(super) fn decode(body: &[u8], contents: u64) -> Result<Self> {
        let text = String::from_utf8_lossy(body);
        let broken = |error| damaged!("the archive's {PATH} is broken: {error}");
        let stored: Stored<serde_json::Value> = serde_json::from_str(&text).map_err(broken)?;
        let unsealed =
            text.replace(&format!("{CHECKSUM_FIELD}{}", stored.checksum), CHECKSUM_FIELD);
        if seal(&unsealed, contents) != stored.checksum {
            return Err(damaged!("the archive's files do not match the checksum in its {PATH}"));
        }
        anyhow::ensure!(
            stored.format_version == FORMAT_VERSION,
            "the archive has format version {}; upgrade archiver to read it",
            stored.format_version
        );
        serde_json::from_value(stored.description).map_err(broken)
    }
}

fn seal(unsealed: &str, contents: u64) -> String {
    format!("{:08x}", crc32fast::hash(&[&contents.to_le_bytes(), unsealed.as_bytes()].concat()))
}
