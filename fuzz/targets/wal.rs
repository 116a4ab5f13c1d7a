//! `pg_control`, WAL records and WAL chunks.

use bytes::Bytes;

use super::Choices;
use crate::{
    archive::encryption::{Identities, Recipients},
    entry::Sha256,
    postgres::{
        PAGE,
        control::{self, Cluster, Control},
        images::PageImages,
        log_end::{LogScan, Tail},
        lsn::Lsn,
        records::RecordReader,
        synthetic::Log,
        version::{LAYOUTS, Layout},
        wal::WalLayout,
    },
    secondary::wal::chunk::Chunk,
};

/// The smallest files there can be, so that short logs cross many.
pub(super) const LAYOUT: WalLayout = WalLayout { timeline: 1, file_bytes: 16 << 10 };

pub(super) fn control(input: &[u8]) -> bool {
    let mut bytes = input.to_vec();
    control::seal(&mut bytes);
    let Ok(known @ Control::Known(cluster, layout)) = Control::parse(&bytes) else { return false };
    assert_eq!(Control::parse(&control::build_as(layout, &cluster)).unwrap(), known);
    let Cluster { wal, redo, checkpoint, .. } = cluster;
    for lsn in [redo, checkpoint] {
        assert_eq!(wal.parse_path(&wal.path(lsn)), Some(wal.file_of(lsn)));
        assert!((wal.file_of(lsn)..wal.file_after(lsn)).contains(&lsn));
    }
    true
}

pub(super) fn control_seeds() -> Vec<Vec<u8>> {
    let cluster = Cluster { checkpoint: Lsn(99), redo: Lsn(40), wal: LAYOUT, has_checksums: true };
    LAYOUTS.iter().map(|layout| control::build_as(layout, &cluster)[..320].to_vec()).collect()
}

/// A sound log whose records have any kind, length and first bytes.
pub(super) fn log(choices: &mut Choices) -> Log {
    let mut log = Log::new(LAYOUT);
    for _ in 0..choices.byte() % 12 {
        match (choices.byte(), choices.byte()) {
            (0, info) if info & 0xF0 == 0x40 => log.switch_file(),
            (0, 0xD0) => log.abandon(PAGE + choices.number() % PAGE),
            kind => {
                let mut body: Vec<_> = (0..choices.byte() % 32).map(|_| choices.byte()).collect();
                body.resize(body.len() + choices.number() % 20_000, 7);
                log.append(kind, &body, None, 8)
            }
        };
    }
    log
}

/// Choices for [`log`]: a record that ends with its page, a commit, a long record, an abandoned
/// one, a switch of files and an empty record.
pub(super) const LOG_SEED: &[u8] = b"\x06\
    \x0A\0\0\xC0\x1F\
    \x01\0\x0A\xFF\x08\0\0\0\0\0\x01\0\0\0\0\
    \x0A\0\0\0\x48\
    \0\xD0\0\0\
    \0\x40\
    \x0A\0\0\0\0";

/// The log's bytes after some changes, and where the first of those is.
fn change(log: &Log, choices: &mut Choices) -> (Vec<u8>, Lsn) {
    let (mut bytes, mut sound_to) = (log.bytes.clone(), log.end());
    while !choices.0.is_empty() && !log.records.is_empty() {
        // Headers are where a change gets past the CRC, so places are counted from them.
        let from = match usize::from(choices.byte()) {
            page @ 128.. => (page - 128) * PAGE,
            record => (log.records[record % log.records.len()].start.0 - log.start.0) as usize,
        };
        let at = (from + usize::from(choices.byte())) % bytes.len();
        bytes[at] = choices.byte();
        sound_to = sound_to.min(Lsn(log.start.0 + at as u64));
    }
    (bytes, sound_to)
}

/// A log, then changes to it. However it is cut up, the reader finds the same records, and they
/// include all that end before the first change.
pub(super) fn records(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let log = log(choices);
    let piece_bytes = choices.number() + 1 + log.bytes.len() / 256;
    let (bytes, sound_to) = change(&log, choices);
    let read = |size: usize| {
        let (mut reader, mut found) = (RecordReader::new(LAYOUT, log.start), Vec::new());
        for (piece, address) in bytes.chunks(size).zip((log.start.0..).step_by(size)) {
            reader.push(Lsn(address), piece, |record| found.push(record));
        }
        (found, reader.whole_to(), reader.break_before(log.end()))
    };
    let whole = read(1 << 30);
    assert_eq!(read(piece_bytes), whole);
    let (found, _, broken) = whole;
    let places: Vec<_> = found.iter().map(|it| it.start..it.end).collect();
    let sound = log.records.iter().filter(|it| it.end <= sound_to).map(|it| it.start..it.end);
    assert!(places.starts_with(&sound.collect::<Vec<_>>()));
    assert!(broken.is_none() || sound_to < log.end());
    !found.is_empty() && broken.is_none()
}

/// The same, as a datadir's log. Only a changed one is said to have lost records, and every
/// record before the first change is found.
pub(super) fn log_end(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let log = log(choices);
    let piece_bytes = (choices.number() % 4 + 1) * PAGE;
    let (mut bytes, sound_to) = change(&log, choices);
    bytes.resize(bytes.len().next_multiple_of(PAGE) + PAGE, 0);
    let Some(redo) = log.records.first().map(|record| record.start) else { return false };
    let cluster = Cluster { checkpoint: redo, redo, wal: LAYOUT, has_checksums: true };
    let (mut scan, mut ends) = (LogScan::new(cluster, Layout::synthetic()), Vec::new());
    for _ in 0..2 {
        scan.resume();
        for (piece, address) in bytes.chunks(piece_bytes).zip((log.start.0..).step_by(piece_bytes))
        {
            scan.push(Lsn(address), piece);
        }
        ends.push(scan.end());
    }
    PageImages::new(cluster).push(log.start, &bytes);
    assert!(ends[0] == ends[1] || sound_to < log.end());
    assert!(log.records.iter().all(|it| it.end > sound_to || it.end <= ends[0]));
    assert!(!matches!(scan.tail, Tail::LostUpTo(_)) || sound_to < log.end());
    ends[0] > redo
}

pub(super) fn records_seeds() -> Vec<Vec<u8>> {
    vec![LOG_SEED.to_vec(), [LOG_SEED, b"\x10\0\x81\x17\0"].concat()]
}

/// A header, a zero byte and a body, which are sealed as a chunk. The raw input is read as a pack.
pub(super) fn chunk(input: &[u8]) -> bool {
    let mut pack = Bytes::copy_from_slice(input);
    while !pack.is_empty() {
        let before = pack.len();
        if Chunk::take(&mut pack).is_err() && pack.len() == before {
            assert!(before < 16, "a pack's reader would not get on");
            break;
        }
    }

    let mut parts = input.splitn(2, |&byte| byte == 0);
    let (json, body) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let lengths = [json, body].map(|part| (part.len() as u32).to_le_bytes());
    let mut sealed = [b"ZPGWAL01", lengths.as_flattened(), json, body].concat();
    sealed.extend(Sha256::of(&sealed).0);
    let mut pack = Bytes::from([&sealed[..], b"next"].concat());
    let taken = Chunk::take(&mut pack);
    assert_eq!(pack, "next");
    let Ok(chunk) = taken else { return false };
    let Ok(wal) = chunk.wal(&Identities::default()) else { return false };
    assert_eq!(chunk.header.start_lsn.0 + wal.len() as u64, chunk.header.end_lsn.0);

    let rebuilt = Chunk::build(chunk.header, &wal, &Recipients::default()).unwrap();
    let again = Chunk::take(&mut rebuilt.bytes().unwrap().clone()).unwrap();
    assert_eq!(again.wal(&Identities::default()).unwrap(), wal);
    true
}

pub(super) fn chunk_seeds() -> Vec<Vec<u8>> {
    let header = serde_json::json!({
        "number": 2, "previous": Sha256::of(b""), "startLsn": "0/100", "endLsn": "0/110",
        "window": {
            "firstChunk": 1, "generation": "g", "startLsn": "0/80", "timeline": 1,
            "fileBytes": 16384, "gap": "why",
            "base": { "commitSeq": 1, "committedAt": "2026-06-13T02:00:05.123Z" },
        },
        "encrypted": false, "commits": [{ "commitSeq": 3, "endLsn": "0/110" }],
        "reached": {
            "generation": "g", "commitSeq": 3, "committedAt": "2026-06-13T02:00:05Z", "lsn": "0/110",
        },
        "lastRecord": { "startLsn": "0/100", "crc32": 1 },
        "source": {
            "snapshot": "s",
            "segment": { "key": "k", "startLsn": "0/100", "endLsn": "0/110", "crc32": 1 },
        },
    });
    let body = zstd::bulk::compress(&[7; 16], 3).unwrap();
    vec![[header.to_string().as_bytes(), &[0], &body].concat()]
}
