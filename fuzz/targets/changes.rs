//! The bodies of WAL records, and the catalog pages that `history` replays them on.

use super::Choices;
use crate::postgres::{
    PAGE,
    body::FileId,
    changes::{CatalogPages, ChangeReader, SystemCatalog},
    lsn::Lsn,
    relation_map,
    transaction::CommitLog,
    version::LAYOUTS,
};

const DATABASE: u32 = 5;
const CLASS: FileId = FileId { database: DATABASE, number: SystemCatalog::Class as u32 };

/// A version, the start of a page of `pg_class`, and records, each after its length. No transaction
/// is reported with more rows than its records can hold, or with a table that has no name.
pub(super) fn changes(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let version = &LAYOUTS[usize::from(choices.byte()) % LAYOUTS.len()];
    let mut next = || {
        let length = choices.number().min(choices.0.len());
        choices.0.split_off(..length)
    };
    let mut page = next().unwrap_or_default().to_vec();
    page.resize(PAGE, 0);
    let mut pages = CatalogPages::new(version, CommitLog::default(), Lsn(0));
    pages.add_file(CLASS, SystemCatalog::Class, &page[..]).unwrap();
    pages.unmapped_files();

    let (mut reader, mut reported, mut rows) = (ChangeReader::new(pages, Lsn(0)), 0, 0);
    for (number, record) in (1..).zip(std::iter::from_fn(|| next().filter(|it| !it.is_empty()))) {
        let Ok(changes) = reader.read(record, Lsn(number << 8)) else { return false };
        for table in changes.into_iter().flat_map(|changes| changes.tables) {
            rows += table.inserted + table.updated + table.deleted;
            assert!(rows <= number * u64::from(u16::MAX));
            assert!(!table.table.lineage.is_empty() || table.table.name.name.starts_with("file "));
            reported += 1;
        }
    }
    reader.relations();
    reported > 0
}

/// `kind` is the resource manager and its info byte. `block` is a file's number and its data.
fn record(xid: u32, kind: (u8, u8), block: Option<(u32, &[u8])>, main: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 4], &xid.to_le_bytes()[..], &[0; 8], &[kind.1, kind.0], &[0; 6]].concat();
    if let Some((file, data)) = block {
        bytes.extend([0, 0x20]);
        bytes.extend((data.len() as u16).to_le_bytes());
        bytes.extend([1663, DATABASE, file, 0].map(u32::to_le_bytes).concat());
    }
    bytes.extend([255, main.len() as u8]);
    bytes.extend(block.map_or(&[][..], |(_, data)| data));
    bytes.extend(main);
    [&(bytes.len() as u16).to_le_bytes()[..], &bytes].concat()
}

/// A table is created and gets rows. Then it is renamed, by an update of one byte, and dropped.
pub(super) fn changes_seeds() -> Vec<Vec<u8>> {
    let (table, class, header) = (20_000_u32, CLASS.number, [0, 0, 0, 0, 24, 0]);
    let mut row = [0; 140];
    row[..4].copy_from_slice(&table.to_le_bytes());
    row[88..92].copy_from_slice(&table.to_le_bytes());
    (row[4], row[118], row[119]) = (b'a', b'p', b'r');
    let rename = [&[4, 0, 135, 0], &header[..], b"b"].concat();
    let records = [
        record(9, (10, 0x00), Some((class, &[&header[..], &row].concat())), &[1, 0, 0]),
        record(9, (9, 0xD0), Some((table, &[])), &[0, 0, 3, 0]),
        record(9, (1, 0x00), None, &[0; 8]),
        record(
            10,
            (10, 0x40),
            Some((class, &rename)),
            &[0, 0, 0, 0, 1, 0, 0, 0x60, 0, 0, 0, 0, 2, 0],
        ),
        record(11, (10, 0x10), Some((class, &[])), &[0, 0, 0, 0, 2, 0, 0, 0]),
        record(10, (1, 0x80), None, &[0, 0, 2, 1, 11].map(u32::to_le_bytes).concat()),
    ];
    vec![[&[2, 0, 0], &records.concat()[..]].concat()]
}

/// `pg_filenode.map` yields no more pairs than it holds, and none once a byte is changed.
pub(super) fn relation_map(input: &[u8]) -> bool {
    let mut file = [input, &crc32c::crc32c(input).to_le_bytes()].concat();
    let Some(pairs) = relation_map::parse(&file).map(Iterator::count) else { return false };
    assert!(8 + pairs * 8 <= input.len());
    file[pairs] ^= 1;
    assert!(relation_map::parse(&file).is_none());
    true
}

pub(super) fn relation_map_seeds() -> Vec<Vec<u8>> {
    vec![[0x0059_2717, 1, CLASS.number, 20_000, 0, 0].map(u32::to_le_bytes).concat()]
}
