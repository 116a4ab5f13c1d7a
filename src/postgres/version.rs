//! What differs on disk between major versions of Postgres. A new major is one more row.
//!
//! The values are those of `ControlFileData` in `pg_control.h` and of `XLOG_PAGE_MAGIC` in
//! `xlog_internal.h`. Page checksums, WAL record headers and commit times are the same in all rows.

/// One major version's formats.
#[derive(Debug, PartialEq)]
pub(crate) struct Layout {
    pub major: u32,
    /// `pg_control_version`
    pub control_version: u32,
    /// The first two bytes of each WAL page.
    pub wal_magic: u16,
    /// The size of `xl_xact_stats_item`, which commit and abort records hold.
    pub statistics_item_bytes: usize,
    pub offsets: ControlOffsets,
}

/// Where `pg_control` has the fields that move between versions.
#[derive(Debug, PartialEq)]
pub(crate) struct ControlOffsets {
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
    Layout { major: 16, control_version: 1300, wal_magic: 0xD113, statistics_item_bytes: 12,
        offsets: ControlOffsets { block_size: 216, wal_block_size: 224, checksums: 252, crc: 288 } },
    Layout { major: 17, control_version: 1700, wal_magic: 0xD116, statistics_item_bytes: 12,
        offsets: ControlOffsets { block_size: 216, wal_block_size: 224, checksums: 252, crc: 288 } },
    Layout { major: 18, control_version: 1800, wal_magic: 0xD118, statistics_item_bytes: 16,
        offsets: ControlOffsets { block_size: 216, wal_block_size: 224, checksums: 252, crc: 292 } },
    Layout { major: 19, control_version: 1905, wal_magic: 0xD122, statistics_item_bytes: 16,
        offsets: ControlOffsets { block_size: 224, wal_block_size: 236, checksums: 268, crc: 308 } },
];

impl Layout {
    pub fn of_control_version(version: u32) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| layout.control_version == version)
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

/// Whether the table has this major version, as `PG_VERSION` spells it.
pub(crate) fn is_known(major: &str) -> bool {
    LAYOUTS.iter().any(|layout| major.parse() == Ok(layout.major))
}

/// The major versions in the table, for messages.
pub(crate) fn known_majors() -> String {
    format!("{} to {}", LAYOUTS[0].major, LAYOUTS[LAYOUTS.len() - 1].major)
}
