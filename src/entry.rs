//! One backup, as the index records it. The first eight fields are zeropg's; ours are optional.

use std::{cmp::Ordering, fmt};

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    commit::{self, Commit, CommitId, Point, RestoredFrom},
    postgres::{
        lsn::Lsn,
        records::RecordId,
        version::{Postgres, UnknownLayout},
    },
    time::{Stamp, Time},
};

/// What the name of a generation that `repair-index` had to make up starts with.
pub(crate) const UNKNOWN_GENERATION: &str = "unknown-";

/// The least difference between two ranks, which are stored to the millisecond.
pub(crate) const RANK_STEP: TimeDelta = TimeDelta::milliseconds(1);

/// One backup. It serializes as the JSON of an index entry, with every field that it was read with.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub(crate) key: String,
    pub(crate) commit_seq: u64,
    pub(crate) committed_at: Stamp,
    pub(crate) created_at: Stamp,
    pub(crate) size_bytes: u64,
    pub(crate) codec: Codec,
    pub(crate) source_generation: String,
    #[serde(default)]
    pub(crate) fencing_token: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sha256: Option<Sha256>,
    /// When the manifest was read, by the archiver's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) observed_at: Option<Stamp>,
    /// Stands in for `observed_at` in [`Entry::rank`] where the clocks gave the wrong order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ranked_at: Option<Stamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) method: Option<Method>,
    /// Unset for a backup of a zeropg bucket.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) source: Option<SourceKind>,
    /// Where replay of the archive's WAL starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) start_lsn: Option<Lsn>,
    /// Where the commit ends in the primary's WAL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) end_lsn: Option<Lsn>,
    /// By this the archived WAL is known to be of the same history.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_record: Option<RecordId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) postgres_version: Option<String>,
    /// Set where an archiver could not check the pages and WAL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unknown_layout: Option<UnknownLayout>,
    /// Whether `verify` or adoption has checked the pages and WAL of a backup without `start_lsn`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) checked_later: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) storage_class: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) locked_until: Option<Stamp>,
    /// When `copy` put the archive in this store. All other times are those of the original.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) copied_at: Option<Stamp>,
    /// When `verify` last read the whole object, and found nothing wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) verified_at: Option<Stamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) damaged: Option<Damage>,
    /// Read through [`Entry::encryption`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) recipients: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) restored_from: Option<RestoredFrom>,
    /// Set while nobody has accepted that its generation took another's place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unaccepted: Option<Replacement>,
    /// Whether its generation needed no acceptance only because the secondary was empty.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) first_generation: bool,
    /// Whether the commit was read off the key, which lacks the generation and the milliseconds.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) inferred: bool,
    #[serde(flatten)]
    pub(crate) unknown: serde_json::Map<String, serde_json::Value>,
}

impl Entry {
    /// The archive's key in the secondary store.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The primary's commit counter, which restarts with each generation.
    pub fn commit_seq(&self) -> u64 {
        self.commit_seq
    }

    /// The lineage of the database. A wiped primary starts a new one.
    pub fn generation(&self) -> &str {
        &self.source_generation
    }

    /// When the commit was made, by the writer's clock.
    pub fn committed_at(&self) -> DateTime<Utc> {
        self.committed_at.time()
    }

    /// When the archive was stored.
    pub fn created_at(&self) -> DateTime<Utc> {
        self.created_at.time()
    }

    /// The archive's stored size.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// What is wrong with the backup, if a check has found something.
    pub fn damage(&self) -> Option<&str> {
        self.damaged.as_ref().map(|damage| damage.reason.as_str())
    }

    /// An entry with zeropg's fields alone.
    pub(crate) fn new(key: String, commit: Commit, codec: Codec, size: u64, created: Time) -> Self {
        Self {
            key,
            commit_seq: commit.commit_seq,
            committed_at: commit.committed_at,
            created_at: created.into(),
            size_bytes: size,
            codec,
            source_generation: commit.generation,
            fencing_token: commit.fencing_token,
            sha256: None,
            observed_at: None,
            ranked_at: None,
            method: None,
            source: None,
            start_lsn: None,
            end_lsn: None,
            last_record: None,
            postgres_version: None,
            unknown_layout: None,
            checked_later: false,
            storage_class: None,
            locked_until: None,
            copied_at: None,
            verified_at: None,
            damaged: None,
            recipients: None,
            restored_from: None,
            unaccepted: None,
            first_generation: false,
            inferred: false,
            unknown: serde_json::Map::new(),
        }
    }

    /// When the store began to bill for the archive.
    pub(crate) fn stored_at(&self) -> Time {
        self.copied_at.as_ref().unwrap_or(&self.created_at).time()
    }

    pub(crate) fn commit(&self) -> Commit {
        Commit {
            generation: self.source_generation.clone(),
            commit_seq: self.commit_seq,
            committed_at: self.committed_at.clone(),
            fencing_token: self.fencing_token,
        }
    }

    /// Whether it does all that `other`, a backup of the same commit, does.
    pub(crate) fn serves_for(&self, other: &Self) -> bool {
        // Only an entry that names the unknown layout shows that no base can be made.
        let shows_layout = other.unknown_layout.is_none_or(|it| self.unknown_layout == Some(it));
        self.encryption() == other.encryption()
            && (self.is_base() || !other.is_base() && shows_layout)
            && (self.damaged.is_none() || other.damaged.is_some())
    }

    pub(crate) fn commit_id(&self) -> CommitId<'_> {
        (&self.source_generation, self.commit_seq, self.committed_at())
    }

    /// The commit, and where it ends in the WAL. That is 0/0 where the entry does not record it.
    pub(crate) fn point(&self) -> Point {
        Point {
            generation: self.generation().into(),
            commit_seq: self.commit_seq,
            committed_at: self.committed_at(),
            lsn: self.end_lsn.unwrap_or(Lsn(0)),
        }
    }

    /// False where the generation's name was made up, and may stand for any of the real ones.
    pub(crate) fn has_known_generation(&self) -> bool {
        !self.source_generation.starts_with(UNKNOWN_GENERATION)
    }

    /// Whether all that the entry knows of its commit is true of `commit`.
    pub(crate) fn may_hold(&self, commit: &Commit) -> bool {
        let second = commit.committed_at.time().timestamp();
        match self.inferred {
            true => {
                (self.commit_seq, self.committed_at().timestamp()) == (commit.commit_seq, second)
            }
            false => self.commit_id() == commit.id(),
        }
    }

    /// Replaces what was inferred by what the archive says of itself.
    pub(crate) fn identify(&mut self, commit: &Commit) {
        self.source_generation.clone_from(&commit.generation);
        self.commit_seq = commit.commit_seq;
        self.committed_at = commit.committed_at.clone();
        self.fencing_token = commit.fencing_token;
        self.inferred = false;
    }

    pub(crate) fn succession(&self, other: &Self) -> Option<Ordering> {
        commit::succession(self.commit_id(), other.commit_id())
    }

    /// When the primary was last seen at this commit, by the archiver's clock.
    pub(crate) fn observed_at(&self) -> Time {
        self.observed_at.as_ref().unwrap_or(&self.created_at).time()
    }

    /// Marks it as waiting to be accepted in the place of the generation `replaces`.
    pub(crate) fn mark_as_replacing(&mut self, replaces: &str) {
        let returned = self.unaccepted.as_ref().is_some_and(|mark| mark.returned);
        self.unaccepted = Some(Replacement { replaces: replaces.into(), returned });
    }

    /// The last generation that had been accepted when this backup was stored.
    pub(crate) fn accepted_generation(&self) -> &str {
        self.unaccepted.as_ref().map_or(self.generation(), |mark| &mark.replaces)
    }

    /// Makes it the backup just before `other`.
    pub(crate) fn rank_below(&mut self, other: &Self) {
        self.ranked_at = Some((other.ranked_at() - RANK_STEP).into());
    }

    /// When the primary was last seen in this state, as far as the order of backups goes.
    pub(crate) fn ranked_at(&self) -> Time {
        self.ranked_at.as_ref().or(self.observed_at.as_ref()).unwrap_or(&self.created_at).time()
    }

    /// Orders backups from oldest to newest state of the primary.
    pub(crate) fn rank(&self) -> (Time, Time, u64) {
        (self.ranked_at(), self.committed_at(), self.commit_seq)
    }

    /// Whether the archive's WAL is the primary's own, so that later WAL can be laid over it.
    pub(crate) fn is_base(&self) -> bool {
        self.start_lsn.is_some() && self.end_lsn.is_some()
    }

    /// Whether the app wrote on while zeropg made its snapshot, so that the files and the WAL in the
    /// archive reach past the commit. WAL that stops before the next commit cannot be laid over it.
    pub(crate) fn is_ahead_of_commit(&self) -> bool {
        self.is_base() && self.last_record.is_none()
    }

    /// Its Postgres, if the archiver that stored it did not know that one's layout, and so could
    /// neither check its pages and WAL nor make it a base.
    pub(crate) fn stored_unchecked(&self) -> Option<Postgres<'_>> {
        let (major, layout) = (self.postgres_version.as_deref()?, self.unknown_layout);
        // The first release knew only Postgres 18, and gave an archive of zeropg's that it checked
        // and adopted neither a `start_lsn` nor a `method`.
        let was_adopted_checked = layout.is_none() && self.method.is_none() && major == "18";
        (self.start_lsn.is_none() && !was_adopted_checked).then_some(Postgres { major, layout })
    }

    pub(crate) fn encryption(&self) -> Encryption {
        if self.key.ends_with(".age") {
            Encryption(self.recipients.clone())
        } else {
            Encryption::NONE
        }
    }

    /// A warning, if no checksum covers the whole archive, as with zeropg's plain tars.
    pub(crate) fn no_checksum_warning(&self) -> Option<&'static str> {
        (self.sha256.is_none() && self.codec == Codec::None && !self.inferred).then_some(
            "this archive has no checksum, so only its pages, WAL and pg_control were checked; \
             `archiver drill` tries the rest",
        )
    }

    /// Whether storing the commit again would give a better copy.
    pub(crate) fn is_damaged_in_store(&self) -> bool {
        self.damaged.as_ref().is_some_and(|damage| damage.origin == Origin::Store)
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "commit {} ({})", self.commit_seq, self.key)
    }
}

/// A change of generation that nobody has accepted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replacement {
    /// The last generation that was accepted.
    pub replaces: String,
    /// Whether the present generation had been replaced itself, as when two databases take turns.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub returned: bool,
}

/// The recipients that an object is encrypted to, sorted. The secret key of any one opens it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Encryption(pub Option<Vec<String>>);

impl Encryption {
    pub const NONE: Self = Self(Some(Vec::new()));
    /// It is encrypted, and nothing says to whom.
    pub const UNRECORDED: Self = Self(None);

    /// False if the secret keys of the recipients `keys` are known not to open it.
    pub fn may_open(&self, keys: &[String]) -> bool {
        match &self.0 {
            Some(names) => names.is_empty() || names.iter().any(|name| keys.contains(name)),
            None => !keys.is_empty(),
        }
    }
}

impl fmt::Display for Encryption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(names) => f.write_str(&names.join(" or ")),
            None => f.write_str("a key that was not recorded"),
        }
    }
}

/// How an archive is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Codec {
    /// `.tar.gz`
    Gzip,
    /// `.tar.zst`, which zeropg cannot read.
    Zstd,
    /// `.tar`
    None,
}

/// How a backup is built. All methods give a plain tar of a datadir.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// In one pass, with no disk.
    #[default]
    Stream,
    /// Through a temporary datadir.
    Datadir,
    /// Through a temporary datadir on which Postgres has run `CHECKPOINT`. It needs Node and
    /// PGlite, and is no base for point-in-time recovery.
    Checkpoint,
}

/// A primary that is no zeropg bucket.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SourceKind {
    Datadir,
    Tarball,
}

impl fmt::Display for SourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Datadir => "a PGlite datadir",
            Self::Tarball => "a tarball",
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Damage {
    pub origin: Origin,
    pub reason: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub block: Option<u32>,
}

impl Damage {
    /// For damage that is in no one page.
    pub fn new(origin: Origin, reason: String) -> Self {
        Self { origin, reason, file: None, block: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Origin {
    /// The primary was damaged, and the backup is a true copy of it.
    Source,
    /// The stored object is not what was written.
    Store,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Sha256(pub [u8; 32]);

impl Sha256 {
    pub fn of(bytes: &[u8]) -> Self {
        Self(<sha2::Sha256 as sha2::Digest>::digest(bytes).into())
    }
}

impl TryFrom<String> for Sha256 {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = hex::FromHex::from_hex(&text);
        parsed.map(Self).map_err(|_| format!("{text:?} is not a SHA-256 in hexadecimal"))
    }
}

impl From<Sha256> for String {
    fn from(hash: Sha256) -> Self {
        hex::encode(hash.0)
    }
}

impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
