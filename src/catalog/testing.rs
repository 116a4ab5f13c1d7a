//! Made-up catalogs, for tests of the pure code. Times are hours since an arbitrary start, and
//! commit `n` ends at LSN `100 * (n + 1)`.

use chrono::{DateTime, TimeDelta};
use proptest::{collection::vec, prelude::*};
use serde_json::json;

use super::{
    Catalog,
    generation::History,
    window::{Base, Window},
};
use crate::{
    commit::{Commit, Point},
    entry::{Codec, Encryption, Entry, Method},
    postgres::{lsn::Lsn, records::RecordId, wal::WalLayout},
    primary::manifest::Manifest,
    secondary::{
        index::{Index, WalRange},
        wal::header::{FirstBase, WindowHeader},
    },
    time::Time,
};

pub(crate) fn hour(hours: i64) -> Time {
    DateTime::from_timestamp(1_780_000_000, 0).unwrap() + TimeDelta::hours(hours)
}

fn end_lsn(seq: u64) -> Lsn {
    Lsn(100 * (seq + 1))
}

fn commit(generation: &str, commit_seq: u64, hours: i64) -> Commit {
    let (generation, committed_at) = (generation.into(), hour(hours).into());
    Commit { generation, commit_seq, committed_at, fencing_token: 1 }
}

pub(crate) fn manifest(generation: &str, seq: u64) -> Manifest {
    Manifest {
        commit: commit(generation, seq, seq as i64),
        snapshot: String::new(),
        flush_lsn: None,
        layout: None,
        segments: Vec::new(),
        restored_from: None,
        source: None,
    }
}

/// A base that was stored as soon as its commit was made.
pub(crate) fn backup(generation: &str, seq: u64, hours: i64) -> Entry {
    let key = format!("backups/{generation}-{seq}-{hours}.tar");
    Entry {
        method: Some(Method::Stream),
        start_lsn: Some(Lsn(end_lsn(seq).0 - 50)),
        end_lsn: Some(end_lsn(seq)),
        last_record: Some(RecordId { end_lsn: end_lsn(seq), crc: 0 }),
        ..Entry::new(key, commit(generation, seq, hours), Codec::None, 1000, hour(hours))
    }
}

pub(crate) fn index_of(backups: &[Entry]) -> Index {
    let document = json!({"version": 1, "backups": backups});
    Index::parse(document.to_string().as_bytes(), "index").unwrap()
}

/// A window from a base to a later commit, with one chunk for each commit.
pub(crate) struct Span<'a> {
    pub from: &'a Entry,
    pub to_seq: u64,
    pub to_hour: i64,
}

/// The catalog that a full reading would give, with every base confirmed.
pub(crate) fn catalog(backups: &[Entry], spans: &[Span]) -> Catalog {
    let mut first_chunk = 1;
    let window = |span: &Span| {
        let window = window(span, first_chunk, backups);
        first_chunk = window.chunks.last_chunk + 1;
        window
    };
    Catalog {
        index: index_of(backups),
        windows: spans.iter().map(window).collect(),
        ..<_>::default()
    }
}

fn window(&Span { from, to_seq, to_hour }: &Span, first_chunk: u64, backups: &[Entry]) -> Window {
    let (generation, lsn) = (from.generation(), from.start_lsn.unwrap());
    let chunk_of = |seq: u64| first_chunk + seq - from.commit_seq;
    let chunks = WalRange { window: first_chunk, lsn, first_chunk, last_chunk: chunk_of(to_seq) };
    let is_inside = |it: &&Entry| {
        it.generation() == generation
            && (from.commit_seq..=to_seq).contains(&it.commit_seq)
            && (from.committed_at()..=hour(to_hour)).contains(&it.committed_at())
    };
    let base = |backup: &Entry| Base {
        from: Some(backup.point()),
        chunks: WalRange {
            lsn: backup.start_lsn.unwrap(),
            first_chunk: chunk_of(backup.commit_seq),
            ..chunks
        },
        backup: backup.clone(),
    };
    let (commit_seq, committed_at) = (from.commit_seq, from.committed_at.clone());
    Window {
        header: WindowHeader {
            first_chunk,
            generation: generation.into(),
            start_lsn: lsn,
            layout: WalLayout { timeline: 1, file_bytes: 1 << 20 },
            base: FirstBase { commit_seq, committed_at, last_record: None },
            gap: None,
        },
        chunks,
        broken_before: None,
        reached: Some(Point {
            generation: generation.into(),
            commit_seq: to_seq,
            committed_at: hour(to_hour),
            lsn: end_lsn(to_seq),
        }),
        observed_at: Some(hour(to_hour)),
        encryptions: vec![Encryption::NONE],
        ranked_at: backups.iter().filter(is_inside).map(Entry::ranked_at).max(),
        bases: backups.iter().filter(is_inside).map(base).collect(),
        contradicted: Vec::new(),
    }
}

/// A database's life, and what was archived of it.
#[derive(Debug, Clone)]
pub(crate) struct Life {
    pub catalog: Catalog,
    /// Every commit that was archived, in order.
    pub archived: Vec<Point>,
    pub end: Time,
}

/// Commits that are backed up, followed, both or neither, with wipes that are accepted or not.
pub(crate) fn lives() -> impl Strategy<Value = Life> {
    use prop::bool::weighted;
    let step = (weighted(0.12), weighted(0.7), weighted(0.3), weighted(0.75), 1..60_i64);
    vec(step, 1..25).prop_map(|steps| {
        let (mut backups, mut archived) = (Vec::<Entry>::new(), Vec::new());
        let (mut spans, mut is_open) = (Vec::<(usize, u64, i64)>::new(), false);
        let (mut generation, mut seq, mut hours) = (0, 0, 0);
        for (is_wiped, is_accepted, is_backed_up, is_followed, pause) in steps {
            (seq, hours) = (if is_wiped { 0 } else { seq + 1 }, hours + pause);
            generation += u32::from(is_wiped);
            is_open &= is_followed && !is_wiped;
            let mut entry = backup(&format!("g{generation}"), seq, hours);
            if is_backed_up || is_followed || archived.is_empty() {
                archived.push(entry.point());
            }
            if is_backed_up || is_followed && !is_open || backups.is_empty() {
                let history = History::of(&index_of(&backups));
                let mark = history.replacement_by(&manifest(entry.generation(), seq));
                entry.unaccepted = mark.filter(|_| !is_accepted);
                backups.push(entry);
            }
            match spans.last_mut() {
                Some(span) if is_open => (span.1, span.2) = (seq, hours),
                _ if is_followed => spans.push((backups.len() - 1, seq, hours)),
                _ => {}
            }
            is_open = is_followed;
        }
        let span = |&(at, to_seq, to_hour): &_| Span { from: &backups[at], to_seq, to_hour };
        let spans: Vec<_> = spans.iter().map(span).collect();
        Life { catalog: catalog(&backups, &spans), archived, end: hour(hours) }
    })
}

impl Catalog {
    /// Takes a backup's object away, as a lifecycle rule would.
    pub(crate) fn lose(&mut self, key: &str) {
        self.defects.insert(key.into(), "its object is missing from the store".into());
        self.windows.iter_mut().for_each(|it| it.bases.retain(|base| base.backup.key != key));
    }
}
