//! Tar, the inspector, the rewriting of a snapshot, and gzip with its splice.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
};

use anyhow::Result;
use flate2::{Compression, bufread, write::DeflateEncoder};

use super::{
    Choices,
    wal::{self, LAYOUT},
};
use crate::{
    archive::{
        encryption::{Identities, Recipients},
        inspect::{Findings, VERSION_FILE},
        overlay::Overlay,
        reader::{self, Visitor},
        rewrite::rewrite,
        tar::{BLOCK, Member, padding},
        writer::{ArchiveWriter, Packing},
    },
    commit::Commit,
    entry::Codec,
    postgres::{
        control::{self, Cluster},
        lsn::Lsn,
    },
    time::Time,
};
fn split(b: &[u8], n: usize) -> crate::pipeline::chunks::Chunks {
    let p: Vec<_> = b.chunks(n).map(bytes::Bytes::copy_from_slice).collect();
    Box::new(p.into_iter().map(Ok))
}

/// Inputs that would grow beyond this only slow the fuzzer down.
const MAX_BYTES: u64 = 1 << 20;

/// Each member's path, whether it is a directory, and its body.
#[derive(Debug, Default, PartialEq)]
struct Files(Vec<(String, bool, Vec<u8>)>);

impl Visitor for Files {
    fn begin(&mut self, member: &Member) -> Result<()> {
        assert!(member.path.split('/').all(|part| !matches!(part, "" | "." | "..")));
        self.0.push((member.path.clone(), member.is_dir, Vec::new()));
        Ok(())
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        self.0.last_mut().unwrap().2.extend(piece);
        Ok(())
    }
}

fn read(tar: &[u8], piece_bytes: usize) -> Result<(Files, Findings)> {
    let mut files = Files::default();
    let findings = reader::read(split(tar, piece_bytes), None, &mut files)?;
    Ok((files, findings))
}

fn pack(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut tar = Vec::new();
    for (path, body) in files {
        tar.extend(Member::file(path.clone(), body.len() as u64, 0).header().unwrap());
        tar.extend_from_slice(body);
        tar.extend_from_slice(padding(body.len() as u64));
    }
    tar.extend_from_slice(&[0; 2 * BLOCK]);
    tar
}

/// The archive that a backup makes of `snapshot`.
fn back_up(snapshot: &[u8], overlay: Overlay, end: Option<Lsn>) -> Result<Vec<u8>> {
    let committed_at = Time::default().into();
    let commit = Commit { generation: "g".into(), commit_seq: 1, committed_at, fencing_token: 1 };
    let mut archive = Vec::new();
    let mut writer = ArchiveWriter::new(Box::new(&mut archive));
    rewrite(split(snapshot, 9000), || Ok(split(snapshot, 9000)), overlay, &mut writer)?;
    writer.finish(&commit, end)?;
    Ok(archive)
}

/// Makes whole blocks of the input, with right checksums on headers and on `pg_control`, zeros
/// for padding, and an end marker.
fn seal_tar(input: &[u8]) -> Vec<u8> {
    let mut tar = [input, padding(input.len() as u64)].concat();
    let mut rest = tar.as_mut_slice();
    while let Some(block) = rest.split_off_mut(..BLOCK).filter(|block| **block != [0; BLOCK]) {
        let mut header = tar::Header::from_byte_slice(block).clone();
        header.set_cksum();
        block.copy_from_slice(header.as_bytes());
        let size = header.entry_size().unwrap_or(0).min(MAX_BYTES) as usize;
        let Some(blocks) = rest.split_off_mut(..size.next_multiple_of(BLOCK)) else { break };
        blocks[size..].fill(0);
        if header.path_bytes().ends_with(b"pg_control") {
            control::seal(&mut blocks[..size]);
        }
    }
    [&tar[..], &[0; 2 * BLOCK]].concat()
}

/// Any tar reads the same however it is cut up. If it can be backed up, the backup holds the same
/// files, for our reader and for the `tar` crate's.
pub(super) fn tar(input: &[u8]) -> bool {
    let tar = seal_tar(input);
    let outcome = read(&tar, tar.len());
    let verdict = |outcome: &Result<(Files, Findings)>| match outcome {
        Ok((_, findings)) => format!("{findings:?}"),
        Err(error) => error.to_string(),
    };
    assert_eq!(verdict(&read(&tar, 100 + input.len() % 500)), verdict(&outcome));
    let Ok((before, findings)) = outcome else { return false };
    if findings.cluster.is_some_and(|cluster| cluster.wal.file_bytes > MAX_BYTES) {
        return false;
    }

    let overlay = Overlay::new(None, None, None, split(b"", 1));
    let Ok(archive) = back_up(&tar, overlay, None) else { return false };
    let (after, _) = read(&archive, archive.len()).expect("a backup reads back");
    let is_copied = |(path, ..): &&(String, bool, Vec<u8>)| {
        !crate::archive::datadir::is_left_out(path) && !crate::postgres::wal::is_file(path)
    };
    assert!(before.0.iter().filter(is_copied).eq(after.0.iter().filter(is_copied)));

    let mut other_reader = tar::Archive::new(archive.as_slice());
    let others = other_reader.entries().unwrap().map(|entry| {
        let mut entry = entry.unwrap();
        let path = String::from_utf8(entry.path_bytes().into()).unwrap();
        let mut body = Vec::new();
        entry.read_to_end(&mut body).unwrap();
        (path.trim_end_matches('/').into(), entry.header().entry_type().is_dir(), body)
    });
    assert_eq!(Files(others.collect()), after);
    true
}

pub(super) fn tar_seeds() -> Vec<Vec<u8>> {
    let log = wal::log(&mut Choices(b"\x01\x0A"));
    let redo = log.records[0].start;
    let cluster = Cluster { checkpoint: redo, redo, wal: LAYOUT, has_checksums: true };
    let version = (VERSION_FILE.to_owned(), b"18\n".to_vec());
    let control = (control::PATH.to_owned(), control::build(&cluster)[..300].to_vec());
    let least = pack(&[version.clone(), control.clone()]);
    let in_front = |kind, name: &str, body: &[u8]| {
        let mut header = tar::Header::new_ustar();
        header.set_path(name).unwrap();
        header.set_entry_type(kind);
        header.set_size(body.len() as u64);
        [header.as_bytes(), body, padding(body.len() as u64), &least].concat()
    };
    vec![
        in_front(tar::EntryType::Directory, "base/", b""),
        in_front(tar::EntryType::XHeader, "pax", b"20 path=/PG_VERSION\n"),
        in_front(tar::EntryType::Regular, "base/5/1_vm.1", &[0; 8200]),
        pack(&[("é".repeat(60), vec![1]), version.clone(), control.clone()]),
        pack(&[(LAYOUT.path(redo), log.bytes), version.clone(), control.clone()]),
        back_up(&least, Overlay::new(None, None, None, split(b"", 1)), None).unwrap(),
    ]
}

/// A sound snapshot in any order, with dead WAL files, and the log's rest as its overlay. The backup
/// holds the whole log from the redo point on, in whole files, and is not damaged.
pub(super) fn rewriting(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let log = wal::log(choices);
    if log.records.is_empty() {
        return false;
    }
    let mut picks = [(); 3].map(|()| usize::from(choices.byte()) % log.records.len());
    picks.sort_unstable();
    let [redo, checkpoint, last] = picks.map(|pick| log.records[pick]);
    let offset = |lsn: Lsn| (lsn.0 - log.start.0) as usize;
    // A writer may have flushed part of the next record.
    let flushed = log.end().min(Lsn(last.end.0 + choices.number() as u64));
    let cluster = Cluster {
        checkpoint: checkpoint.start,
        redo: redo.start,
        wal: LAYOUT,
        has_checksums: true,
    };

    let file_bytes = LAYOUT.file_bytes as usize;
    let mut own = log.bytes[..offset(flushed)].to_vec();
    let recycled = usize::from(choices.byte() % 3) * file_bytes;
    if recycled > 0 {
        own.resize(own.len().next_multiple_of(file_bytes) + recycled, 0xEE);
    }
    let mut files = vec![
        (VERSION_FILE.into(), b"18\n".into()),
        (control::PATH.into(), control::build(&cluster)),
    ];
    let starts = (log.start.0..).step_by(file_bytes).map(Lsn);
    files.extend(starts.zip(own.chunks(file_bytes)).map(|(at, it)| (LAYOUT.path(at), it.into())));
    while !choices.0.is_empty() {
        let [one, other] = [(); 2].map(|()| usize::from(choices.byte()) % files.len());
        files.swap(one, other);
    }

    let rest = split(&log.bytes[offset(flushed)..], 5000);
    let overlay = Overlay::new(Some(LAYOUT), Some(flushed), Some(log.end()), rest);
    let archive = back_up(&pack(&files), overlay, Some(log.end())).unwrap();
    let (files, findings) = read(&archive, archive.len()).unwrap();
    assert_eq!((findings.damage, findings.unchecked), (None, None));
    let wal: BTreeMap<_, _> = files
        .0
        .iter()
        .filter_map(|(path, _, body)| Some((LAYOUT.parse_path(path)?, body)))
        .collect();
    let first = LAYOUT.file_of(redo.start);
    assert!(wal.keys().copied().eq((first.0..log.end().0).step_by(file_bytes).map(Lsn)));
    assert!(wal.values().all(|file| file.len() == file_bytes));
    let wal = wal.values().map(|file| file.as_slice()).collect::<Vec<_>>().concat();
    assert!(
        wal[offset(redo.start) - offset(first)..].starts_with(&log.bytes[offset(redo.start)..])
    );
    true
}

pub(super) fn rewriting_seeds() -> Vec<Vec<u8>> {
    let rests: [&[u8]; 2] = [b"\0\x01\x01\0\0\x02", b"\0\x01\x03\x18\0\x01\x01\x04\x02\x03"];
    rests.map(|rest| [wal::LOG_SEED, rest].concat()).into()
}

/// Choices, then deflate data, which is framed as one or two gzip members. We inflate what
/// `flate2` does, and an edited copy that is spliced onto it inflates to just that, as one member.
pub(super) fn gzip(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let (members, piece_bytes) = (usize::from(choices.byte() % 2) + 1, choices.number() + 1);
    let (dropped, added) = (choices.below(MAX_BYTES as usize), choices.byte());
    let (mut deflated, mut data) = (choices.0, Vec::new());
    let inflated =
        bufread::DeflateDecoder::new(&mut deflated).take(MAX_BYTES).read_to_end(&mut data);
    if inflated.is_ok_and(|length| length as u64 == MAX_BYTES) {
        return false;
    }
    let trailer = [crc32fast::hash(&data), data.len() as u32].map(u32::to_le_bytes);
    let used = &choices.0[..choices.0.len() - deflated.len()];
    let stored = [b"\x1F\x8B\x08\0\0\0\0\0\0\x03", used, trailer.as_flattened()].concat();
    let stored = stored.repeat(members);
    data.clear();
    let is_sound = bufread::MultiGzDecoder::new(stored.as_slice()).read_to_end(&mut data).is_ok();

    let mut wanted = data[..data.len().saturating_sub(dropped)].to_vec();
    wanted.resize(wanted.len() + usize::from(added), added);
    let (source, original) =
        reader::unpack(split(&stored, piece_bytes), &Identities::default()).unwrap();
    let packing = Packing { codec: Codec::Gzip, level: None, recipients: Recipients::default() };
    let (mut spliced, mut ours, mut unwritten) = (Vec::new(), Vec::new(), wanted.as_slice());
    let mut splice = packing.wrap(Box::new(&mut spliced), original).unwrap();
    for piece in source {
        let Ok(piece) = piece else {
            assert!(!is_sound, "sound gzip was refused");
            return false;
        };
        ours.extend_from_slice(&piece);
        let part = unwritten.split_off(..piece.len().min(unwritten.len())).unwrap();
        part.chunks(piece_bytes + 99).for_each(|part| splice.write_all(part).unwrap());
    }
    assert!(is_sound && ours == data, "we inflate differently");
    splice.write_all(unwritten).unwrap();
    splice.finish().unwrap();

    let (mut rest, mut again) = (spliced.as_slice(), Vec::new());
    bufread::GzDecoder::new(&mut rest).read_to_end(&mut again).unwrap();
    assert!(again == wanted && rest.is_empty(), "the splice changed the data");
    true
}

pub(super) fn gzip_seeds() -> Vec<Vec<u8>> {
    let seed = |(level, repeats): (u32, usize)| {
        let choices = vec![0, 40, 0, 3, 0, 0, 9];
        let mut encoder = DeflateEncoder::new(choices, Compression::new(level));
        for text in ["one block", " and then another", " and the last"] {
            encoder.write_all(text.repeat(repeats).as_bytes()).unwrap();
            encoder.flush().unwrap();
        }
        encoder.finish().unwrap()
    };
    // Empty fixed blocks are ten bits long, so these end between bytes.
    let unaligned = b"\0\x01\0\0\0\0\x09\x02\x08\x20\x80\0\x03\0".to_vec();
    [(0, 1), (1, 3), (6, 9000)].map(seed).into_iter().chain([unaligned]).collect()
}
