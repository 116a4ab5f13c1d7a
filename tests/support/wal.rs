//! WAL chunks made by hand, for chains that a follower would take too long to write.

use chrono::TimeDelta;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Bucket, index};

pub fn chunk_key(number: u64) -> String {
    format!("wal/{number:020}.chunk")
}

/// A chunk's header and body.
pub fn split_chunk(chunk: &[u8]) -> (Value, Vec<u8>) {
    let body_at = 16 + u32::from_le_bytes(chunk[8..12].try_into().unwrap()) as usize;
    (serde_json::from_slice(&chunk[16..body_at]).unwrap(), chunk[body_at..chunk.len() - 32].into())
}

pub fn build_chunk(header: &Value, body: &[u8]) -> Vec<u8> {
    let json = header.to_string();
    let lengths = [json.len(), body.len()].map(|length| (length as u32).to_le_bytes());
    let mut chunk = [b"ZPGWAL01", lengths.as_flattened(), json.as_bytes(), body].concat();
    chunk.extend(Sha256::digest(&chunk));
    chunk
}

/// Fills a secondary with `count` windows of one commit and one base each, packed as a follower
/// packs them. It can be listed, and not restored.
pub fn many_windows(secondary: &Bucket, count: u64) {
    let lsn = |number: u64| format!("0/{:X}", number << 12);
    let mut entries = index::series(count, TimeDelta::minutes(1), index::days_ago(1));
    let mut chunks = Vec::new();
    for (number, entry) in (1..).zip(&mut entries) {
        let (start, end, at) = (lsn(2 * number), lsn(2 * number + 1), entry["committedAt"].clone());
        let last_record = json!({"endLsn": end, "crc": 0});
        let fields = json!({"startLsn": start, "endLsn": end, "lastRecord": last_record});
        *entry = index::with(entry.take(), fields);
        let header = json!({
            "number": number, "startLsn": start, "endLsn": end, "encrypted": false, "commits": [],
            "reached": {"generation": index::GENERATION, "commitSeq": number, "committedAt": at, "lsn": end},
            "window": {
                "firstChunk": number, "generation": index::GENERATION, "startLsn": start,
                "timeline": 1, "fileBytes": 1 << 24, "gap": "a large write",
                "base": {"commitSeq": number, "committedAt": at, "lastRecord": last_record},
            },
        });
        chunks.push(build_chunk(&header, &[0; 4096]));
    }
    index::store(secondary, &entries);
    store_packed(secondary, &chunks);
}

/// Stores the chunks from number 1 on, packed as a follower packs small ones.
pub fn store_packed(secondary: &Bucket, chunks: &[Vec<u8>]) {
    let (mut first, count) = (1, chunks.len() as u64);
    while first <= count {
        let fits = |size: &u64| (first - 1) % size == 0 && first + size <= count;
        let last = first + [1024, 32].into_iter().find(fits).unwrap_or(1) - 1;
        let key = if first == last {
            chunk_key(last)
        } else {
            format!("wal/{last:020}-{first:020}.pack")
        };
        secondary.put(&key, chunks[first as usize - 1..last as usize].concat());
        first = last + 1;
    }
}
