//! Long chains and large chunks cost no more than they must.

use std::{fs::File, os::unix::fs::FileExt};

use crate::{
    helpers::*,
    support::{
        proxy::{Action, Proxy},
        *,
    },
};

#[test]
fn listing_many_windows_reads_each_object_once() {
    let cold = s3::bucket();
    wal::many_windows(&cold, 100);
    let proxy = Proxy::start(s3::endpoint(), |_| Action::Pass);
    assert_eq!(windows(&cold.via(&proxy)).len(), 100);
    let reads = proxy
        .requests()
        .iter()
        .filter(|it| it.is("GET", ".pack") || it.is("GET", ".chunk"))
        .count();
    assert_eq!(reads, cold.keys().iter().filter(|key| key.starts_with("wal/")).count());
}

#[test]
fn a_chunk_too_large_to_hold_is_streamed() {
    let history = fixture::history();
    let (cold, last) = (followed(&history[..3]), wal::chunk_key(3));
    let (header, body) = wal::split_chunk(&cold.get(&last));
    // zstd skips such a frame.
    let padding =
        [&0x184D_2A50_u32.to_le_bytes()[..], &(40_u32 << 20).to_le_bytes(), &vec![0; 40 << 20]];
    cold.put(&last, wal::build_chunk(&header, &[padding.concat(), body].concat()));
    assert_eq!(rows(&cold, &["--latest"]), history[2].commit.digest);

    let file = File::options().write(true).open(cold.path(&last)).unwrap();
    let body_bytes = (1090_u32 << 20) - 48 - header.to_string().len() as u32;
    file.write_all_at(&body_bytes.to_le_bytes(), 12).unwrap();
    file.set_len(1090 << 20).unwrap();
    let (run, peak_mib) = archiver(["verify"]).secondary(&cold).run_with_peak_memory();
    run.exits(3).says("chunk 3").says("SHA-256");
    assert!(peak_mib < 128, "it took {peak_mib} MiB");
}

#[test]
fn a_chunk_that_unpacks_to_a_gigabyte_is_not_held_either() {
    let (cold, last) = (followed(&fixture::history()[..2]), wal::chunk_key(2));
    let (mut header, _) = wal::split_chunk(&cold.get(&last));
    let start = header["startLsn"].as_str().unwrap().strip_prefix("0/").unwrap();
    header["endLsn"] =
        format!("0/{:X}", u64::from_str_radix(start, 16).unwrap() + (1090 << 20)).into();
    let megabyte = zstd::bulk::compress(&vec![0; 1 << 20], 1).unwrap();
    cold.put(&last, wal::build_chunk(&header, &megabyte.repeat(1090)));
    let (run, peak_mib) = plan(&cold, &["--latest"]).run_with_peak_memory();
    run.exits(3).says("bad record");
    assert!(peak_mib < 128, "it took {peak_mib} MiB");
}
