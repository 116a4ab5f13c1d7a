//! `global/pg_control`: where recovery starts, and how the cluster lays out its files.

use anyhow::Result;
use chrono::DateTime;

use super::{
    PAGE,
    lsn::Lsn,
    page::BLOCKS_PER_FILE,
    u32_at, u64_at,
    version::{Layout, UnknownLayout},
    wal::WalLayout,
};
use crate::{error::damaged, time::Time};

pub(crate) const PATH: &str = "global/pg_control";
const VERSION_AT: usize = 8;
const STATE_AT: usize = 16;
const CHECKPOINT_AT: usize = 32;
const REDO_AT: usize = 40;
const TIMELINE_AT: usize = 48;
const FULL_PAGE_WRITES_AT: usize = 56;
const SHUT_DOWN: u32 = 1;
const MINIMAL_WAL: u32 = 0;
/// Postgres keeps the contents within one disk sector, so that they are written atomically.
const MAX_CONTENT_BYTES: usize = 512;
/// Other values mean off, or being turned on or off, when only some pages have a checksum.
const CHECKSUMS_ON: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Control {
    Known(Cluster, &'static Layout),
    /// A Postgres whose layout we do not know.
    Unknown(UnknownLayout),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Cluster {
    /// The last checkpoint's record.
    pub checkpoint: Lsn,
    /// Where replay starts. No earlier WAL is ever read.
    pub redo: Lsn,
    pub wal: WalLayout,
    pub has_checksums: bool,
}

impl Control {
    /// The result holds for the pages and the WAL only after [`Control::of_major`].
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let version = u32_at(bytes, VERSION_AT);
        let layout = Layout::of_control_version(version);
        if bytes.len() < layout.map_or(TIMELINE_AT, |layout| layout.offsets.crc) + 4 {
            return Err(damaged!("{PATH} is cut short at {} bytes", bytes.len()));
        }
        let layout = match layout {
            Some(layout) if has_crc_at(bytes, layout.offsets.crc) => layout,
            None if is_other_release(version, bytes) => return Ok(Self::unknown(version)),
            _ => return Err(damaged!("{PATH} fails its checksum")),
        };
        let (at, page) = (&layout.offsets, PAGE as u32);
        let sizes = [at.block_size, at.block_size + 4, at.wal_block_size];
        if sizes.map(|at| u32_at(bytes, at)) != [page, BLOCKS_PER_FILE, page] {
            let layout = UnknownLayout { control_version: version, unusual_sizes: true };
            return Ok(Self::Unknown(layout));
        }
        let (checkpoint, redo) = (Lsn(u64_at(bytes, CHECKPOINT_AT)), Lsn(u64_at(bytes, REDO_AT)));
        let wal_file_bytes = u32_at(bytes, at.wal_block_size + 4).into();
        match WalLayout::new(u32_at(bytes, TIMELINE_AT), wal_file_bytes) {
            Some(wal) if redo <= checkpoint && checkpoint <= Lsn::MAX => {
                let has_checksums = u32_at(bytes, at.checksums) == CHECKSUMS_ON;
                Ok(Self::Known(Cluster { checkpoint, redo, wal, has_checksums }, layout))
            }
            _ => Err(damaged!("{PATH} names an impossible checkpoint or WAL file size")),
        }
    }

    /// What it is in a datadir whose `PG_VERSION` says `major`. A new major may keep the version
    /// of `pg_control` and still change the WAL.
    pub fn of_major(self, major: &str) -> Self {
        let Self::Known(cluster, &Layout { control_version, .. }) = self else { return self };
        match Layout::find(control_version, major) {
            Some(layout) => Self::Known(cluster, layout),
            None => Self::unknown(control_version),
        }
    }

    fn unknown(control_version: u32) -> Self {
        Self::Unknown(UnknownLayout { control_version, unusual_sizes: false })
    }

    pub fn unknown_layout(self) -> Option<UnknownLayout> {
        match self {
            Self::Known(..) => None,
            Self::Unknown(layout) => Some(layout),
        }
    }

    pub fn cluster(self) -> Option<Cluster> {
        match self {
            Self::Known(cluster, _) => Some(cluster),
            Self::Unknown(_) => None,
        }
    }
}

/// The whole file, for a reader of a datadir that may be in use. Every version so far has the
/// identifier, the state and the checkpoint in the same places.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ControlFile {
    pub bytes: Vec<u8>,
    pub control: Control,
}

impl ControlFile {
    /// `major` is as `PG_VERSION` spells it.
    pub fn parse(bytes: Vec<u8>, major: &str) -> Result<Self> {
        Ok(Self { control: Control::parse(&bytes)?.of_major(major), bytes })
    }

    /// `initdb` makes it of the time, to the microsecond, and its process ID.
    pub fn system_id(&self) -> u64 {
        u64_at(&self.bytes, 0)
    }

    pub fn created_at(&self) -> Option<Time> {
        DateTime::from_timestamp((self.system_id() >> 32) as i64, 0)
    }

    /// If so, Postgres starts on it without reading the WAL.
    pub fn is_shut_down(&self) -> bool {
        u32_at(&self.bytes, STATE_AT) == SHUT_DOWN
    }

    pub fn checkpoint(&self) -> Lsn {
        Lsn(u64_at(&self.bytes, CHECKPOINT_AT))
    }

    /// To the second.
    pub fn checkpoint_time(&self) -> Time {
        let Control::Known(_, layout) = self.control else { return Time::default() };
        let seconds = u32_at(&self.bytes, layout.offsets.checkpoint_time);
        DateTime::from_timestamp(seconds.into(), 0).unwrap_or_default()
    }

    /// Whether, as of the checkpoint, replay can mend any page that is written to.
    pub fn logs_every_write(&self) -> bool {
        let Control::Known(_, layout) = self.control else { return false };
        self.bytes[FULL_PAGE_WRITES_AT] != 0
            && u32_at(&self.bytes, layout.offsets.wal_level) != MINIMAL_WAL
    }
}

/// Whether the four bytes at `at` are the CRC of all that comes before them.
fn has_crc_at(bytes: &[u8], at: usize) -> bool {
    at + 4 <= bytes.len() && crc32c::crc32c(&bytes[..at]) == u32_at(bytes, at)
}

/// Tells another Postgres from a damaged version field. Every release so far ends the contents
/// with their CRC. A round number is believed without one, in case a later release does not.
fn is_other_release(version: u32, bytes: &[u8]) -> bool {
    let is_round = (900..10_000).contains(&version) && version.is_multiple_of(100);
    is_round || (TIMELINE_AT..MAX_CONTENT_BYTES).step_by(4).any(|at| has_crc_at(bytes, at))
}

/// A control file that says `cluster`.
#[cfg(any(test, fuzzing))]
pub(crate) fn build(cluster: &Cluster) -> Vec<u8> {
    build_as(Layout::synthetic(), cluster)
}

/// A control file of this version of Postgres that says `cluster`.
#[cfg(any(test, fuzzing))]
pub(crate) fn build_as(layout: &Layout, cluster: &Cluster) -> Vec<u8> {
    let mut bytes = vec![0; PAGE];
    for (at, lsn) in [(CHECKPOINT_AT, cluster.checkpoint), (REDO_AT, cluster.redo)] {
        bytes[at..at + 8].copy_from_slice(&lsn.0.to_le_bytes());
    }
    let (at, page) = (&layout.offsets, PAGE as u32);
    for (at, value) in [
        (VERSION_AT, layout.control_version),
        (TIMELINE_AT, cluster.wal.timeline),
        (at.block_size, page),
        (at.block_size + 4, BLOCKS_PER_FILE),
        (at.wal_block_size, page),
        (at.wal_block_size + 4, cluster.wal.file_bytes as u32),
        (at.checksums, cluster.has_checksums.into()),
    ] {
        bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
    }
    seal(&mut bytes);
    bytes
}

/// Gives a control file the right CRC, if it is long enough to have one.
#[cfg(any(test, fuzzing))]
pub(crate) fn seal(bytes: &mut [u8]) {
    let layout = Layout::of_control_version(u32_at(bytes, VERSION_AT));
    let at = layout.unwrap_or(Layout::synthetic()).offsets.crc;
    if let Some((covered, crc)) = bytes.get_mut(..at + 4).map(|it| it.split_at_mut(at)) {
        crc.copy_from_slice(&crc32c::crc32c(covered).to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::version::LAYOUTS;

    const CLUSTER: Cluster = Cluster {
        checkpoint: Lsn(200),
        redo: Lsn(100),
        wal: WalLayout { timeline: 1, file_bytes: 16 << 20 },
        has_checksums: true,
    };

    #[test]
    fn every_flipped_bit_is_damage_and_another_release_is_not() {
        for layout in LAYOUTS {
            let mut bytes = build_as(layout, &CLUSTER);
            let control = Control::parse(&bytes).unwrap();
            assert_eq!(
                control.of_major(&layout.major.to_string()),
                Control::Known(CLUSTER, layout)
            );
            assert_eq!(control.of_major("99"), Control::unknown(layout.control_version));
            for bit in 0..(layout.offsets.crc + 4) * 8 {
                bytes[bit / 8] ^= 1 << (bit % 8);
                assert!(Control::parse(&bytes).is_err(), "Postgres {}, bit {bit}", layout.major);
                bytes[bit / 8] ^= 1 << (bit % 8);
            }
            bytes[8..12].copy_from_slice(&9900u32.to_le_bytes());
            assert_eq!(Control::parse(&bytes).unwrap(), Control::unknown(9900));
        }
    }

    #[test]
    fn a_revision_of_a_known_release_is_unknown_if_its_crc_holds() {
        let mut bytes = build(&CLUSTER);
        bytes[8..12].copy_from_slice(&1906u32.to_le_bytes());
        assert!(Control::parse(&bytes).is_err());
        seal(&mut bytes);
        assert_eq!(Control::parse(&bytes).unwrap(), Control::unknown(1906));
    }

    #[test]
    fn checksums_that_are_being_turned_on_or_off_are_not_relied_on() {
        let layout = LAYOUTS.last().unwrap();
        for state in [0, 2, 3] {
            let mut bytes = build_as(layout, &CLUSTER);
            bytes[layout.offsets.checksums] = state;
            seal(&mut bytes);
            assert!(!Control::parse(&bytes).unwrap().cluster().unwrap().has_checksums);
        }
    }
}
