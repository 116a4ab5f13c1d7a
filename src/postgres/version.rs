//! What differs on disk between major versions of Postgres. A new major is one more row.
//!
//! The values are those of `ControlFileData` in `pg_control.h` and of `XLOG_PAGE_MAGIC` in
//! `xlog_internal.h`. Page checksums, WAL record headers, heap records and commit times
//! are the same in all rows.

use serde::{Deserialize, Serialize};

/// One major version's formats.
#[derive(Debug, PartialEq)]
pub(crate) struct Layout {
    pub major: u32,
    /// `pg_control_version`. Majors may share one, as 13 to 16 do, and then share `offsets` too.
    pub control_version: u32,
    /// The first two bytes of each WAL page.
    pub wal_magic: u16,
    /// The size of `xl_xact_stats_item`, which commit and abort records hold.
    pub statistics_item_bytes: usize,
    /// Where a row of `pg_class` has `relhasindex`, the first of its one-byte columns.
    pub class_flags_at: usize,
    pub offsets: ControlOffsets,
}

/// Where `pg_control` has the fields that move between versions.
#[derive(Debug, PartialEq)]
pub(crate) struct ControlOffsets {
    /// `checkPointCopy.time`
    pub checkpoint_time: usize,
    pub wal_level: usize,
    /// `blcksz`, which `relseg_size` follows.
    pub block_size: usize,
    /// `xlog_blcksz`, which `xlog_seg_size` follows.
    pub wal_block_size: usize,
    /// `data_checksum_version`. In Postgres 19 the field before it holds the value at `initdb`.
    pub checksums: usize,
    pub crc: usize,
}

#[rustfmt::skip]
pub(crate) const LAYOUTS: &[Layout] = &[
    Layout { major: 16, control_version: 1300, wal_magic: 0xD113,
        statistics_item_bytes: 12, class_flags_at: 112,
        offsets: ControlOffsets { checkpoint_time: 104, wal_level: 172,
            block_size: 216, wal_block_size: 224, checksums: 252, crc: 288 } },
    Layout { major: 17, control_version: 1700, wal_magic: 0xD116,
        statistics_item_bytes: 12, class_flags_at: 112,
        offsets: ControlOffsets { checkpoint_time: 104, wal_level: 172,
            block_size: 216, wal_block_size: 224, checksums: 252, crc: 288 } },
    Layout { major: 18, control_version: 1800, wal_magic: 0xD118,
        statistics_item_bytes: 16, class_flags_at: 116,
        offsets: ControlOffsets { checkpoint_time: 104, wal_level: 172,
            block_size: 216, wal_block_size: 224, checksums: 252, crc: 292 } },
    Layout { major: 19, control_version: 1905, wal_magic: 0xD122,
        statistics_item_bytes: 16, class_flags_at: 116,
        offsets: ControlOffsets { checkpoint_time: 112, wal_level: 180,
            block_size: 224, wal_block_size: 236, checksums: 268, crc: 308 } },
];

impl Layout {
    /// `major` is as `PG_VERSION` spells it.
    pub fn find(control_version: u32, major: &str) -> Option<&'static Self> {
        rows_of(major).find(|layout| layout.control_version == control_version)
    }

    /// A row by which such a `pg_control` can be read. It may be another major's.
    pub fn of_control_version(version: u32) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| layout.control_version == version)
    }

    /// `major` is as `PG_VERSION` spells it.
    pub fn of_major(major: &str) -> Option<&'static Self> {
        rows_of(major).next()
    }

    pub fn of_wal_magic(magic: u16) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| layout.wal_magic == magic)
    }

    /// The layout of synthetic datadirs.
    #[cfg(any(test, fuzzing))]
    pub fn synthetic() -> &'static Self {
        Self::of_control_version(1800).expect("Postgres 18 is in the table")
    }
}

/// What `pg_control` said of a database whose pages and WAL could not be checked.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UnknownLayout {
    pub control_version: u32,
    /// Whether it was built with other sizes of blocks or table files, which no row can describe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unusual_sizes: bool,
}

/// A Postgres as far as it was seen, by this archiver or by an earlier one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Postgres<'a> {
    /// As `PG_VERSION` spells it.
    pub major: &'a str,
    /// Without it, the major alone decides.
    pub layout: Option<UnknownLayout>,
}

impl Postgres<'_> {
    /// Whether this archiver can check its pages and WAL.
    pub fn is_known(self) -> bool {
        match self.layout {
            Some(it) => !it.unusual_sizes && Layout::find(it.control_version, self.major).is_some(),
            None => rows_of(self.major).next().is_some(),
        }
    }

    /// Why it cannot, and the remedy if there is one.
    pub fn why_unknown(self) -> String {
        let major = self.major;
        match self.layout.filter(|_| rows_of(major).next().is_some()) {
            Some(UnknownLayout { unusual_sizes: true, .. }) => {
                format!("this build of Postgres {major} has an unusual block or file size")
            }
            Some(UnknownLayout { control_version, .. }) => format!(
                "this archiver does not know Postgres {major} with pg_control version \
                 {control_version}; upgrade it"
            ),
            None => format!(
                "this archiver knows Postgres {} to {}, and not Postgres {major}; upgrade it",
                LAYOUTS[0].major,
                LAYOUTS[LAYOUTS.len() - 1].major
            ),
        }
    }
}

/// What a `PG_VERSION` file says.
pub(crate) fn major_in(file: &[u8]) -> String {
    String::from_utf8_lossy(file).trim().chars().take(16).collect()
}

fn rows_of(major: &str) -> impl Iterator<Item = &'static Layout> + use<> {
    let major = major.parse().ok();
    LAYOUTS.iter().filter(move |layout| Some(layout.major) == major)
}
