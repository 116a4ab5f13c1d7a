//! The bytes of a Postgres datadir. Pure: nothing here reads a file. All are little-endian.

pub(crate) mod body;
pub(crate) mod changes;
pub(crate) mod control;
pub(crate) mod heap;
pub(crate) mod images;
pub(crate) mod log_end;
pub(crate) mod lsn;
pub(crate) mod page;
pub(crate) mod pglz;
pub(crate) mod records;
pub(crate) mod relation_map;
#[cfg(any(test, fuzzing))]
pub(crate) mod synthetic;
pub(crate) mod transaction;
pub(crate) mod version;
pub(crate) mod wal;

/// The size of a data page and of a WAL page.
pub(crate) const PAGE: usize = 8192;

/// The `N` bytes at `at`, or zeros where the input is too short to hold them.
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes(field(bytes, at))
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(field(bytes, at))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(field(bytes, at))
}
