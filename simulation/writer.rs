//! A model of zeropg's writer.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use chrono::TimeDelta;
use fastrand::Rng;

use super::{
    config::{pick, skew},
    harness::Harness,
    history::{Database, State, wal_between},
    step::Changed,
};
use crate::{
    archive::tar::{BLOCK, Member, padding},
    commit::{Commit, Segment},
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

/// What a commit builds on.
enum Origin {
    NewDatabase,
    /// `archiver restore` has seeded a new generation.
    Restore,
    After(Arc<State>),
}

pub(super) struct Writer {
    harness: Arc<Harness>,
    database: Database,
    rng: Rng,
    /// Postgres's log, which can be a record ahead of the last commit.
    log: Log,
    token: u64,
    clock_error: TimeDelta,
    has_restarted: bool,
}

impl Writer {
    /// Starts a database.
    pub fn new(harness: &Arc<Harness>, database: Database, rng: Rng) -> Self {
        let mut writer = Self {
            harness: harness.clone(),
            database,
            rng,
            log: Log::new(LAYOUT),
            token: 1,
            clock_error: TimeDelta::zero(),
            has_restarted: false,
        };
        writer.commit(Origin::NewDatabase);
        writer
    }

    pub fn step(&mut self) {
        let harness = self.harness.clone();
        let states = Vec::from_iter(harness.history.lock().unwrap().of(self.database).cloned());
        let current = states[states.len() - 1].clone();
        let earlier = &states[self.rng.u32(..states.len() as u32) as usize];
        match self.rng.u32(..16) {
            0 | 1 if harness.config.has_wipes => {
                harness.count("wipe");
                self.restart(Log::new(LAYOUT));
                self.commit(Origin::NewDatabase);
            }
            2..=4 if harness.config.has_rollbacks => {
                harness.count("rollback");
                self.restart(earlier.recovered_log().clone());
                self.publish(earlier.clone(), "goes back to");
            }
            5..=7 => {
                harness.count("restart");
                self.restart(current.recovered_log().clone());
                self.commit(Origin::After(current));
            }
            8 | 9 if harness.config.has_seeded_generations => {
                harness.count("seeded generation");
                self.restart(earlier.recovered_log().clone());
                self.commit(Origin::Restore);
            }
            _ => self.commit(Origin::After(current)),
        }
    }

    /// Commits by a segment, which any follower can copy.
    pub fn commit_again(&mut self) {
        let current = self.harness.history.lock().unwrap().current().clone();
        let commit = self.write_transaction(Some(&current));
        let state = self.append_segment(commit, current);
        self.has_restarted = false;
        self.publish(Arc::new(state), "commits");
    }

    fn restart(&mut self, log: Log) {
        (self.log, self.has_restarted) = (log, true);
        self.token += 1;
        if self.harness.config.skews_writer {
            self.clock_error = skew(&mut self.rng);
        }
    }

    fn commit(&mut self, origin: Origin) {
        let (parent, is_seeded) = match origin {
            Origin::NewDatabase => (None, false),
            Origin::Restore => (None, true),
            Origin::After(parent) => (Some(parent.clone()), parent.is_seeded),
        };
        let commit = self.write_transaction(parent.as_deref());
        let state = match parent {
            Some(parent) if self.rng.u32(..5) > 0 => self.append_segment(commit, parent),
            parent => self.compact(commit, parent, is_seeded),
        };
        self.has_restarted = false;
        self.publish(Arc::new(state), "commits");
    }

    fn write_transaction(&mut self, parent: Option<&State>) -> Commit {
        let now = self.harness.now() + self.clock_error;
        self.write_record();
        self.log.commit(now);
        Commit {
            generation: match (parent, self.database) {
                (Some(parent), _) => parent.commit.generation.clone(),
                (None, Database::Main) => format!("g{}", self.token),
                (None, Database::Other) => format!("other{}", self.token),
            },
            commit_seq: parent.map_or(0, |parent| parent.commit.commit_seq + 1),
            committed_at: now.into(),
            fencing_token: self.token,
        }
    }

    /// Most records are small. Some cross a page, and so in time a file.
    fn write_record(&mut self) {
        let mut body = self.rng.u64(..).to_le_bytes().to_vec();
        body.resize(pick(&mut self.rng, &[8, 30, 50, 100, 200, 300, 700, 7000]), 1);
        self.log.data(&body);
    }

    /// Commits by a segment. A session's first segment replaces all that were there.
    fn append_segment(&mut self, commit: Commit, parent: Arc<State>) -> State {
        let mut state =
            State { commit, log: self.log.clone(), ahead: None, ..State::clone(&parent) };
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
    fn compact(&mut self, commit: Commit, parent: Option<Arc<State>>, is_seeded: bool) -> State {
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
        let (log, flushed) = (self.log.clone(), self.log.end());
        let ahead = (self.harness.config.has_snapshots_ahead && self.rng.bool()).then(|| {
            self.harness.count("snapshot ahead of its commit");
            self.write_record();
            self.log.clone()
        });
        let end = self.log.end();
        for file in (LAYOUT.file_of(redo).0..end.0).step_by(LAYOUT.file_bytes as usize).map(Lsn) {
            let body = wal_between(&self.log, file, LAYOUT.file_after(file).min(end)).unwrap();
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
        let (database, segments) = (self.database, Vec::new());
        State {
            database,
            commit,
            is_seeded,
            parent,
            log,
            ahead,
            snapshot,
            flushed,
            segments,
            objects,
        }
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
            "restored": state.is_seeded.then(|| serde_json::json!({"generation": generation, "from": {}})),
        });
        let mut bucket = self.harness.primary(self.database).lock().unwrap();
        for key in Vec::from_iter(bucket.keys().cloned()) {
            bucket.set(&key, None, Time::default());
        }
        for (key, bytes) in &state.objects {
            bucket.set(key, Some(bytes.clone()), Time::default());
        }
        bucket.set(MANIFEST_KEY, Some(manifest.to_string().into()), Time::default());
        drop(bucket);
        self.harness.log(format_args!(
            "WRITER {how} {state}, LSN {}, {} segments, seeded {}, ahead {}",
            state.log.end(),
            state.segments.len(),
            state.is_seeded,
            state.ahead.is_some()
        ));
        self.harness.history.lock().unwrap().0.push(state);
        self.harness.record_step(Changed::Primary);
    }
}
