//! Data pages: their headers and checksums.

use fearless_simd::{Level, dispatch, prelude::*, u8x64, u32x16};

use super::{PAGE, body::FileId, lsn::Lsn, u16_at, u32_at};

pub(crate) const BLOCKS_PER_FILE: u32 = 131_072;
/// The files of the system catalogs have numbers below this, until they are rewritten.
pub(crate) const FIRST_USER_FILE: u32 = 16_384;

/// The starting values of the 32 parallel sums, which Postgres's page format fixes.
#[rustfmt::skip]
const SEEDS: [u32; 32] = [
    0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
    0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
    0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
    0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
];
const ROW: usize = 4 * SEEDS.len();

/// A file of a table or an index.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RelationFile {
    pub file: FileId,
    pub fork: Fork,
    /// The block number of its first page.
    pub first_block: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Fork {
    Main,
    FreeSpace,
    Visibility,
    /// What an unlogged table is reset to.
    Initial,
}

impl RelationFile {
    pub fn parse(path: &str) -> Option<Self> {
        const FORKS: [(&str, Fork); 4] = [
            ("_fsm", Fork::FreeSpace),
            ("_vm", Fork::Visibility),
            ("_init", Fork::Initial),
            ("", Fork::Main),
        ];
        let number = |text: &str| text.parse::<u32>().ok().filter(|_| !text.starts_with('+'));
        let (database, name) = match path.split('/').collect::<Vec<_>>()[..] {
            ["global", name] => (0, name),
            ["base", database, name] | ["pg_tblspc", _, _, database, name] => {
                (number(database)?, name)
            }
            _ => return None,
        };
        let (name, part) = name.split_once('.').unwrap_or((name, "0"));
        let (relation, fork) = FORKS
            .into_iter()
            .find_map(|(suffix, fork)| Some((name.strip_suffix(suffix)?, fork)))?;
        let first_block = number(part)?.checked_mul(BLOCKS_PER_FILE)?;
        Some(Self { file: FileId { database, number: number(relation)? }, fork, first_block })
    }

    pub fn block_at(self, offset: u64) -> u32 {
        self.first_block.wrapping_add((offset / PAGE as u64) as u32)
    }
}

/// The end of the last WAL record that changed the page.
pub(crate) fn lsn(page: &[u8; PAGE]) -> Lsn {
    Lsn(u64::from(u32_at(page, 0)) << 32 | u64::from(u32_at(page, 4)))
}

/// Whether it is a page of a table, and not of an index.
pub(crate) fn is_heap(page: &[u8; PAGE]) -> bool {
    usize::from(u16_at(page, 16)) == PAGE
}

/// Whether a row on a table's page has been updated or deleted since the page was last cleaned.
pub(crate) fn has_old_rows(page: &[u8; PAGE]) -> bool {
    u32_at(page, 20) != 0
}

/// Whether a page matches its checksum. One that was never written is all zeros, and valid.
pub(crate) fn has_valid_checksum(page: &[u8; PAGE], block: u32) -> bool {
    u16_at(page, 8) == checksum(page, block) || *page == [0; PAGE]
}

/// Whether a page's header is possible, which is all that Postgres checks without checksums.
pub(crate) fn has_valid_header(page: &[u8; PAGE]) -> bool {
    const KNOWN_FLAGS: u16 = 0x0007;
    const SIZE_AND_VERSION: u16 = PAGE as u16 | 4;
    let [flags, lower, upper, special, size] = [10, 12, 14, 16, 18].map(|at| u16_at(page, at));
    if upper == 0 {
        return *page == [0; PAGE];
    }
    flags & !KNOWN_FLAGS == 0
        && [lower, upper, special, PAGE as u16].is_sorted()
        && special.is_multiple_of(8)
        && size == SIZE_AND_VERSION
}

pub(crate) fn checksum(page: &[u8; PAGE], block: u32) -> u16 {
    let sums = dispatch!(Level::new(), simd => sums(simd, page));
    (sums.iter().fold(block, |folded, sum| folded ^ sum) % 65_535 + 1) as u16
}

/// In vectors, since a build that is optimized for size would not find them.
#[inline(always)]
fn sums<S: Simd>(simd: S, page: &[u8; PAGE]) -> [u32; 32] {
    #[inline(always)]
    fn mix<S: Simd>(simd: S, sums: u32x16<S>, bytes: &[u8]) -> u32x16<S> {
        let mixed = sums ^ u8x64::from_slice(simd, bytes).bitcast::<u32x16<S>>();
        (mixed * 16_777_619) ^ (mixed >> 17)
    }
    let rows = page.as_chunks::<ROW>().0;
    // The checksum's own field counts as zero.
    let mut first = rows[0];
    first[8..10].fill(0);
    let mut low = u32x16::from_slice(simd, &SEEDS[..16]);
    let mut high = u32x16::from_slice(simd, &SEEDS[16..]);
    for rows in [&[first], &rows[1..], &[[0; ROW]; 2]] {
        for row in rows {
            (low, high) = (mix(simd, low, &row[..64]), mix(simd, high, &row[64..]));
        }
    }
    let mut sums = [0; 32];
    low.store_slice(&mut sums[..16]);
    high.store_slice(&mut sums[16..]);
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_valid_only_if_its_fields_are_possible() {
        let page_with = |fields: [u16; 5]| {
            let mut page = [0; PAGE];
            page[10..20].copy_from_slice(&fields.map(u16::to_le_bytes).concat());
            page
        };
        for fields in [[0; 5], [0, 24, 8192, 8192, 0x2004], [7, 400, 400, 8176, 0x2004]] {
            assert!(has_valid_header(&page_with(fields)), "{fields:?}");
        }
        for fields in [
            [8, 24, 8192, 8192, 0x2004],
            [0, 401, 400, 8192, 0x2004],
            [0, 24, 8192, 8176, 0x2004],
            [0, 24, 400, 8200, 0x2004],
            [0, 24, 400, 8177, 0x2004],
            [0, 24, 400, 8192, 0x2005],
            [0, 0, 0, 8192, 0x2004],
        ] {
            assert!(!has_valid_header(&page_with(fields)), "{fields:?}");
        }
    }

    #[test]
    fn block_numbers_run_on_through_a_relations_files() {
        let first_block = |path| RelationFile::parse(path).map(|it| it.first_block);
        assert_eq!(first_block("base/5/16395"), Some(0));
        assert_eq!(first_block("base/5/16395_fsm.2"), Some(2 * BLOCKS_PER_FILE));
        assert_eq!(first_block("global/1262_vm"), Some(0));
        for other in ["global/pg_control", "base/5/t3_1", "base/pgsql_tmp/1", "base/5/1.99999"] {
            assert_eq!(first_block(other), None, "{other}");
        }
    }
}
