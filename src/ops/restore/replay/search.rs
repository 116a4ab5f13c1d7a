//! Looks for a transaction in the archived WAL, by its XID.

use anyhow::Result;

use super::reader::WalReader;
use crate::{
    archive::encryption::Identities,
    catalog::{
        Catalog,
        resolve::transaction::{Found, Search},
        target::Target,
        window::Window,
    },
    pipeline::blocking::{self, Worker},
    postgres::{
        body::{Body, manager},
        records::RecordReader,
        transaction::Completion,
    },
    secondary::wal::chain::Chain,
};

/// Reads every window that the target allows, since only that shows whether the XID was used twice.
pub(in crate::ops::restore) async fn search(
    (catalog, chain): (&Catalog, &Chain),
    (target, xid): (&Target, u32),
    keys: &Identities,
) -> Result<Search> {
    let mut search = Search::default();
    for window in catalog.windows.iter().filter(|it| target.allows(it.generation())) {
        let Some(base) = window.first_base() else { continue };
        if !window.encryptions.iter().all(|it| it.may_open(&target.keys)) {
            search.locked.push(window.chunks.last_chunk);
            continue;
        }
        let (wal, window) = (WalReader::new(chain, window, base.chunks, keys), window.clone());
        let (found, problem) =
            blocking::run(move |worker| search_window(&worker, &wal, &window, xid)).await?;
        search.found.extend(found);
        search.problems.extend(problem);
    }
    Ok(search)
}

/// Also returns what kept it from reading the window to its end.
fn search_window(
    worker: &Worker,
    wal: &WalReader,
    window: &Window,
    xid: u32,
) -> Result<(Vec<Found>, Option<String>)> {
    let mut records = RecordReader::new(window.header.layout, wal.chunks.lsn)
        .keeping_bodies(|manager| manager == manager::TRANSACTION);
    let mut found = Vec::new();
    for slot in wal.linked_chunks(worker) {
        let chunk = match slot? {
            Ok(chunk) => chunk,
            Err(problem) => return Ok((found, Some(problem))),
        };
        let mut address = chunk.header.start_lsn;
        for piece in chunk.read_wal(worker, &wal.keys)? {
            let piece = piece?;
            records.push_with_bodies(address, &piece, |record, bytes, version| {
                let end = Body::parse(bytes).and_then(|body| Completion::parse(&body, version));
                if let Some(end) = end.filter(|end| end.xids().any(|it| it == xid)) {
                    found.push(Found { window: window.chunks.last_chunk, xid: end.xid, record });
                }
            });
            address.0 += piece.len() as u64;
        }
        let (number, stop) = (chunk.header.number, records.whole_to());
        if stop < chunk.header.end_lsn {
            return Ok((found, Some(format!("WAL chunk {number} has a bad record at {stop}"))));
        }
    }
    Ok((found, None))
}
