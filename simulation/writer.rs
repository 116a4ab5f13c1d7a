//! A model of zeropg's writer, and the true history that the secondary is held to.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use bytes::Bytes;
use chrono::TimeDelta;
use fastrand::Rng;

use super::{
    conditions::{pick, skew},
    stage::Stage,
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
    primary::MANIFEST_KEY,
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
    pub fn lineage(&self) -> impl Iterator<Item = &State> {
        std::iter::successors(Some(self), |state| state.parent.as_deref())
    }

    pub fn descends_from(&self, commit: CommitId) -> bool {
        self.lineage().any(|state| state.commit.id() == commit)
    }
}

/// The bytes of `log` from one address up to another, if it has them.
pub(super) fn between(log: &Log, from: Lsn, to: Lsn) -> Option<&[u8]> {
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
    pub fn has_gone_back(&self) -> bool {
        self.0.iter().filter(|state| Arc::ptr_eq(state, self.current())).count() > 1
    }

    pub fn state(&self, commit: CommitId) -> Result<&Arc<State>> {
        let found = self.0.iter().find(|state| state.commit.id() == commit);
        found.with_context(|| format!("the writer never made the commit {commit:?}"))
    }
}

pub(super) struct Writer {
    stage: Arc<Stage>,
    dice: Rng,
    /// Postgres's log, which can be a record ahead of the last commit.
    log: Log,
    token: u64,
    clock_error: TimeDelta,
    is_new_life: bool,
}

impl Writer {
    /// Starts a database.
    pub fn new(stage: &Arc<Stage>, dice: Rng) -> Self {
        let (stage, log, clock_error) = (stage.clone(), Log::new(LAYOUT), TimeDelta::zero());
        let mut writer = Self { stage, dice, log, token: 1, clock_error, is_new_life: false };
        writer.commit(None);
        writer
    }

    pub fn step(&mut self) {
        let stage = self.stage.clone();
        let history = stage.history.lock().unwrap().clone();
        let current = history.current().clone();
        match self.dice.u32(..16) {
            0 | 1 if stage.conditions.has_wipes => {
                stage.count("wipe");
                self.begin_life(Log::new(LAYOUT));
                self.commit(None);
            }
            2..=4 if stage.conditions.has_rollbacks => {
                stage.count("rollback");
                let earlier = &history.0[self.dice.u32(..history.0.len() as u32) as usize];
                self.begin_life(earlier.log.clone());
                self.publish(earlier.clone(), "goes back to");
            }
            5..=7 => {
                stage.count("new life");
                self.begin_life(current.log.clone());
                self.commit(Some(current));
            }
            _ => self.commit(Some(current)),
        }
    }

    pub fn commit_again(&mut self) {
        let current = self.stage.history.lock().unwrap().current().clone();
        self.commit(Some(current));
    }

    fn begin_life(&mut self, log: Log) {
        (self.log, self.is_new_life) = (log, true);
        self.token += 1;
        if self.stage.conditions.skews_writer {
            self.clock_error = skew(&mut self.dice);
        }
    }

    fn commit(&mut self, parent: Option<Arc<State>>) {
        let now = self.stage.now() + self.clock_error;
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
            Some(parent) if self.dice.u32(..5) > 0 => self.ship(commit, parent),
            parent => self.compact(commit, parent),
        };
        self.is_new_life = false;
        self.publish(Arc::new(state), "commits");
    }

    /// Most records are small. Some cross a page, and so in time a file.
    fn write_record(&mut self) {
        let mut body = self.dice.u64(..).to_le_bytes().to_vec();
        body.resize(pick(&mut self.dice, &[8, 30, 50, 100, 200, 300, 700, 7000]), 1);
        self.log.data(&body);
    }

    /// Commits by a segment. A life's first replaces all that were there.
    fn ship(&mut self, commit: Commit, parent: Arc<State>) -> State {
        let mut state = State { commit, log: self.log.clone(), ..State::clone(&parent) };
        let mut end_lsn = self.log.end();
        if self.dice.u32(..4) == 0 {
            // A ragged tail: the start of a record, which is lost if this life ends here.
            self.write_record();
            end_lsn.0 += 24;
        }
        if self.is_new_life {
            state.segments.drain(..).for_each(|old| drop(state.objects.remove(&old.key)));
        }
        let start_lsn = state.segments.last().map_or(state.flushed, |last| last.end_lsn);
        let bytes = Bytes::copy_from_slice(between(&self.log, start_lsn, end_lsn).unwrap());
        let Commit { generation, commit_seq, .. } = &state.commit;
        let key = format!("generations/{generation}/wal/{commit_seq:08}-t{}.seg", self.token);
        let crc32 = crc32fast::hash(&bytes);
        state.objects.insert(key.clone(), bytes);
        state.segments.push(Segment { key, start_lsn, end_lsn, crc32 });
        State { parent: Some(parent), ..state }
    }

    /// Commits by a snapshot, which has no WAL file before its checkpoint's.
    fn compact(&mut self, commit: Commit, parent: Option<Arc<State>>) -> State {
        parent.iter().for_each(|_| self.stage.count("compaction"));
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
            let body = between(&self.log, file, LAYOUT.file_after(file).min(flushed)).unwrap();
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
        let mut bucket = self.stage.primary.lock().unwrap();
        for key in Vec::from_iter(bucket.keys().cloned()) {
            bucket.set(&key, None, Time::default());
        }
        for (key, bytes) in &state.objects {
            bucket.set(key, Some(bytes.clone()), Time::default());
        }
        bucket.set(MANIFEST_KEY, Some(manifest.to_string().into()), Time::default());
        self.stage.note(format_args!(
            "WRITER {how} {generation}/{commit_seq} at {committed_at}, LSN {}, {} segments",
            state.log.end(),
            state.segments.len()
        ));
        self.stage.history.lock().unwrap().0.push(state);
    }
}
