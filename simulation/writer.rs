//! A model of zeropg's writer, and the true history that the secondary is checked against.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use bytes::Bytes;
use chrono::TimeDelta;
use fastrand::Rng;

use super::{
    config::{pick, skew},
    harness::Harness,
};
use crate::{
    archive::tar::{BLOCK, Member, padding},
    commit::{Commit, CommitId, Segment},
    postgres::{
        control::{self, Cluster},
        lsn::Lsn,
        synthetic::Log,
        wal::WalLayout,
    },
    primary::bucket::MANIFEST_KEY,
    time::Time,
};

pub(super) const LAYOUT: WalLayout = WalLayout { timeline: 1, file_bytes: 16 << 10 };

/// The primary at one commit.
#[derive(Clone)]
pub(super) struct State {
    pub commit: Commit,
    parent: Option<Arc<State>>,
    /// Every whole record up to the commit.
    pub log: Log,
    snapshot: String,
    flushed: Lsn,
    segments: Vec<Segment>,
    objects: BTreeMap<String, Bytes>,
}

impl State {
    /// This commit, and then each that led to it.
    pub fn ancestors(&self) -> impl Iterator<Item = &State> {
        std::iter::successors(Some(self), |state| state.parent.as_deref())
    }

    pub fn descends_from(&self, commit: CommitId) -> bool {
        self.ancestors().any(|state| state.commit.id() == commit)
    }
}

/// The bytes of `log` from one address up to another, if it has them.
pub(super) fn wal_between(log: &Log, from: Lsn, to: Lsn) -> Option<&[u8]> {
    let offset = |lsn: Lsn| lsn.0.checked_sub(log.start.0).map(|offset| offset as usize);
    log.bytes.get(offset(from)?..offset(to)?)
}

/// The states that the primary was in, in order. After a rollback one is there twice.
#[derive(Default, Clone)]
pub(super) struct History(pub Vec<Arc<State>>);

impl History {
    pub fn current(&self) -> &Arc<State> {
        self.0.last().unwrap()
    }

    /// Whether the current state is one that the primary had been in before.
    pub fn is_rolled_back(&self) -> bool {
        self.0.iter().filter(|state| Arc::ptr_eq(state, self.current())).count() > 1
    }

    pub fn state(&self, commit: CommitId) -> Result<&Arc<State>> {
        let found = self.0.iter().find(|state| state.commit.id() == commit);
        found.with_context(|| format!("the writer never made the commit {commit:?}"))
    }
}

pub(super) struct Writer {
    harness: Arc<Harness>,
    rng: Rng,
    /// Postgres's log, which can be a record ahead of the last commit.
    log: Log,
    token: u64,
    clock_error: TimeDelta,
    has_restarted: bool,
}

impl Writer {
    /// Starts a database.
    pub fn new(harness: &Arc<Harness>, rng: Rng) -> Self {
        let (harness, log, clock_error) = (harness.clone(), Log::new(LAYOUT), TimeDelta::zero());
        let mut writer = Self { harness, rng, log, token: 1, clock_error, has_restarted: false };
        writer.commit(None);
        writer
    }

    pub fn step(&mut self) {
        let harness = self.harness.clone();
        let history = harness.history.lock().unwrap().clone();
        let current = history.current().clone();
        match self.rng.u32(..16) {
            0 | 1 if harness.config.has_wipes => {
                harness.count("wipe");
                self.restart(Log::new(LAYOUT));
                self.commit(None);
            }
            2..=4 if harness.config.has_rollbacks => {
                harness.count("rollback");
                let earlier = &history.0[self.rng.u32(..history.0.len() as u32) as usize];
                self.restart(earlier.log.clone());
                self.publish(earlier.clone(), "goes back to");
            }
            5..=7 => {
                harness.count("restart");
                self.restart(current.log.clone());
                self.commit(Some(current));
            }
            _ => self.commit(Some(current)),
        }
    }

    pub fn commit_again(&mut self) {
        let current = self.harness.history.lock().unwrap().current().clone();
        self.commit(Some(current));
    }

    fn restart(&mut self, log: Log) {
        (self.log, self.has_restarted) = (log, true);
        self.token += 1;
        if self.harness.config.skews_writer {
            self.clock_error = skew(&mut self.rng);
        }
    }

    fn commit(&mut self, parent: Option<Arc<State>>) {
        let now = self.harness.now() + self.clock_error;
        self.write_record();
        self.log.commit(now);
        let commit = Commit {
            generation: match &parent {
                Some(parent) => parent.commit.generation.clone(),
                None => format!("g{}", self.token),
            },
            commit_seq: parent.as_ref().map_or(0, |parent| parent.commit.commit_seq + 1),
            committed_at: now.into(),
            fencing_token: self.token,
        };
        let state = match parent {
            Some(parent) if self.rng.u32(..5) > 0 => self.append_segment(commit, parent),
            parent => self.compact(commit, parent),
        };
        self.has_restarted = false;
        self.publish(Arc::new(state), "commits");
    }

    /// Most records are small. Some cross a page, and so in time a file.
    fn write_record(&mut self) {
        let mut body = self.rng.u64(..).to_le_bytes().to_vec();
        body.resize(pick(&mut self.rng, &[8, 30, 50, 100, 200, 300, 700, 7000]), 1);
        self.log.data(&body);
    }

    /// Commits by a segment. A session's first segment replaces all that were there.
    fn append_segment(&mut self, commit: Commit, parent: Arc<State>) -> State {
        let mut state = State { commit, log: self.log.clone(), ..State::clone(&parent) };
        let mut end_lsn = self.log.end();
        if self.rng.u32(..4) == 0 {
            // A partial record: the start of a record, which is lost if this session ends here.
            self.write_record();
            end_lsn.0 += 24;
        }
        if self.has_restarted {
            state.segments.drain(..).for_each(|old| drop(state.objects.remove(&old.key)));
        }
        let start_lsn = state.segments.last().map_or(state.flushed, |last| last.end_lsn);
        let bytes = Bytes::copy_from_slice(wal_between(&self.log, start_lsn, end_lsn).unwrap());
        let Commit { generation, commit_seq, .. } = &state.commit;
        let key = format!("generations/{generation}/wal/{commit_seq:08}-t{}.seg", self.token);
        let crc32 = crc32fast::hash(&bytes);
        state.objects.insert(key.clone(), bytes);
        state.segments.push(Segment { key, start_lsn, end_lsn, crc32 });
        State { parent: Some(parent), ..state }
    }

    /// Commits by a snapshot, which has no WAL file before its checkpoint's.
    fn compact(&mut self, commit: Commit, parent: Option<Arc<State>>) -> State {
        parent.iter().for_each(|_| self.harness.count("compaction"));
        let redo = self.log.data(format!("checkpoint at {}", commit.committed_at).as_bytes()).start;
        let cluster = Cluster { checkpoint: redo, redo, wal: LAYOUT, has_checksums: true };
        let mut tar = Vec::new();
        let mut add = |path: String, body: &[u8], size: u64| {
            tar.extend(Member::file(path, size, 0).header().unwrap());
            tar.extend_from_slice(body);
            tar.extend_from_slice(&vec![0; size as usize - body.len()]);
            tar.extend_from_slice(padding(size));
        };
        add("PG_VERSION".into(), b"18\n", 3);
        add(control::PATH.into(), &control::build(&cluster)[..BLOCK], BLOCK as u64);
        let flushed = self.log.end();
        for file in (LAYOUT.file_of(redo).0..flushed.0).step_by(LAYOUT.file_bytes as usize).map(Lsn)
        {
            let body = wal_between(&self.log, file, LAYOUT.file_after(file).min(flushed)).unwrap();
            add(LAYOUT.path(file), body, LAYOUT.file_bytes);
        }
        tar.extend_from_slice(&[0; 2 * BLOCK]);

        let Commit { generation, commit_seq, .. } = &commit;
        let snapshot =
            format!("generations/{generation}/snapshot-{commit_seq}-t{}.tar", self.token);
        let mut objects = BTreeMap::from([(snapshot.clone(), Bytes::from(tar))]);
        objects.extend(
            parent.iter().map(|it| (it.snapshot.clone(), it.objects[&it.snapshot].clone())),
        );
        let (log, segments) = (self.log.clone(), Vec::new());
        State { commit, parent, log, snapshot, flushed, segments, objects }
    }

    /// Makes `state` all that the primary holds.
    fn publish(&self, state: Arc<State>, how: &str) {
        let Commit { generation, commit_seq, committed_at, fencing_token } = &state.commit;
        let manifest = serde_json::json!({
            "version": 2,
            "generation": generation,
            "commitSeq": commit_seq,
            "committedAt": committed_at,
            "fencingToken": fencing_token,
            "snapshot": state.snapshot,
            "walSegments": state.segments,
            "walFlushLsn": state.flushed,
            "walSegmentBytes": LAYOUT.file_bytes,
        });
        let mut bucket = self.harness.primary.lock().unwrap();
        for key in Vec::from_iter(bucket.keys().cloned()) {
            bucket.set(&key, None, Time::default());
        }
        for (key, bytes) in &state.objects {
            bucket.set(key, Some(bytes.clone()), Time::default());
        }
        bucket.set(MANIFEST_KEY, Some(manifest.to_string().into()), Time::default());
        self.harness.log(format_args!(
            "WRITER {how} {generation}/{commit_seq} at {committed_at}, LSN {}, {} segments",
            state.log.end(),
            state.segments.len()
        ));
        self.harness.history.lock().unwrap().0.push(state);
    }
}
