use super::*;
use crate::postgres::{PAGE, transaction::CommitLog, version::LAYOUTS};

const CLASS: FileId = FileId { database: 5, number: SystemCatalog::Class as u32 };
const COMMIT: u8 = 0x00;
const ABORT: u8 = 0x20;

/// `block` is a page of `pg_class`, and the record's data for it.
fn record(xid: u32, kind: (u8, u8), block: Option<(u32, &[u8])>, main: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 4], &xid.to_le_bytes()[..], &[0; 8], &[kind.1, kind.0], &[0; 6]].concat();
    if let Some((page, data)) = block {
        bytes.extend([0, if data.is_empty() { 0 } else { 0x20 }, data.len() as u8, 0]);
        bytes.extend([1663, CLASS.database, CLASS.number, page].map(u32::to_le_bytes).concat());
    }
    bytes.extend([255, main.len() as u8]);
    [&bytes[..], block.map_or(&[][..], |(_, data)| data), main].concat()
}

/// Each table's row is alone on the page whose number is the table's OID.
fn create(xid: u32, oid: u32) -> Vec<u8> {
    let mut row = [0; 140];
    row[..4].copy_from_slice(&oid.to_le_bytes());
    (row[4], row[118], row[119]) = (b't', b'p', b'r');
    let tuple = [&[0, 0, 0, 0, 24, 0], &row[..]].concat();
    record(xid, (manager::HEAP, 0x00), Some((oid, &tuple)), &[1, 0, 0])
}

fn remove(xid: u32, oid: u32) -> Vec<u8> {
    record(xid, (manager::HEAP, 0x10), Some((oid, &[])), &[0, 0, 0, 0, 1, 0, 0, 0])
}

fn end(xid: u32, outcome: u8) -> Vec<u8> {
    record(xid, (manager::TRANSACTION, outcome), None, &[0; 8])
}

#[test]
fn tables_that_are_gone_take_no_room_and_those_that_stay_are_known() {
    let pages = CatalogPages::new(&LAYOUTS[2], CommitLog::default(), Lsn(0));
    let (mut reader, mut at) = (ChangeReader::new(pages, Lsn(0)), 0);
    let mut read = |reader: &mut ChangeReader, records: &[Vec<u8>]| {
        let changes = records.iter().filter_map(|record| {
            at += 1;
            reader.read(record, Lsn(at)).unwrap()
        });
        Vec::from_iter(changes.flat_map(|it| it.tables).map(|it| (it.created, it.dropped)))
    };
    // One table's transaction stays open throughout, and the other's drop is rolled back.
    read(&mut reader, &[create(5, 20_000), create(6, 20_001), end(6, COMMIT)]);
    read(&mut reader, &[remove(7, 20_001), end(7, ABORT)]);
    for id in (30_000..60_000).step_by(3) {
        let made = read(&mut reader, &[create(id, id), end(id, COMMIT)]);
        let gone = read(&mut reader, &[remove(id + 1, id), end(id + 1, COMMIT)]);
        let never = read(&mut reader, &[create(id + 2, id + 2), end(id + 2, ABORT)]);
        assert_eq!((made, gone, never), (vec![(true, false)], vec![(false, true)], vec![]));
        assert!(reader.pages.size() < 2000);
    }
    assert_eq!(read(&mut reader, &[end(5, COMMIT)]), [(true, false)]);
    assert_eq!(reader.relations().0.len(), 2);
}

#[test]
fn the_dead_rows_of_a_base_take_no_room_unless_their_page_is_ahead() {
    let size_with = |page_lsn: u8, xmax: u8| {
        let mut page = [0; PAGE];
        (page[4], page[12]) = (page_lsn, 28);
        page[24..28].copy_from_slice(&(1000_u32 | 1 << 15 | 164 << 17).to_le_bytes());
        (page[1000], page[1004], page[1022]) = (2, xmax, 24);
        let mut commits = CommitLog::default();
        commits.complete(9, Outcome::Committed);
        let mut pages = CatalogPages::new(&LAYOUTS[2], commits, Lsn(100));
        pages.add_file(CLASS, SystemCatalog::Class, &page[..]).unwrap();
        pages.size()
    };
    assert_eq!([size_with(50, 9), size_with(50, 10), size_with(150, 9)], [0, 2, 2]);
}
