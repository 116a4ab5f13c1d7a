//! What is wrong with each database now, for the metrics and the notifications.

use std::collections::BTreeMap;

use tokio::{sync::watch, time::Instant};

use super::{Task, failure};
use crate::{
    error::{self, ErrorKind},
    fleet::ROOT,
    notify::{Origins, Problem, Problems, Topic},
};

/// Who found a problem, and alone can tell that it is over.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    Task(Task),
    Monitor,
}

impl Source {
    fn name(self) -> String {
        match self {
            Self::Task(task) => task.to_string(),
            Self::Monitor => "monitor".into(),
        }
    }
}

pub(super) struct Finding {
    since: Instant,
    /// That of the last failure, for a task that has failed in this process.
    kind: Option<&'static str>,
    /// All since the last success: a store that is down does not show that damage has gone.
    topics: BTreeMap<Topic, String>,
}

type Findings = BTreeMap<(Source, String), Finding>;

#[derive(Default)]
pub(super) struct Health(watch::Sender<Findings>);

/// A database whose last run of `task` failed.
pub(super) struct Failing {
    pub task: Task,
    pub database: String,
    pub kind: &'static str,
}

impl Health {
    pub fn fail(&self, task: Task, database: &str, error: &anyhow::Error) {
        let topic = match (task, error::kind(error)) {
            _ if error::find::<failure::Vanished>(error).is_some() => Topic::Vanished,
            (Task::Backup | Task::Wal | Task::Verify, ErrorKind::Damaged) => Topic::Damaged,
            // One outage fails both, and is one problem.
            (Task::Backup | Task::Wal, _) => Topic::Failed("archiving".into()),
            (_, kind) => Topic::of_failure(&format!("the {task}"), kind),
        };
        let what = if task == Task::Wal { "WAL follower".into() } else { task.to_string() };
        let text = format!("the {what} failed: {}", error::describe(error));
        self.add(Source::Task(task), database, Some(failure::kind(error)), (topic, text));
    }

    /// Records a problem of the database itself, as the monitor finds them.
    pub fn raise(&self, database: &str, problem: (Topic, String)) {
        self.add(Source::Monitor, database, None, problem);
    }

    /// Records that the last commit was not archived, which only a success of `task` mends.
    pub fn fail_at_exit(&self, task: Task, error: &anyhow::Error) {
        let problem = (Topic::Failed("archiving".into()), error::describe(error));
        self.add(Source::Task(task), ROOT, None, problem);
    }

    /// Takes over an earlier process's problems. Each lasts until its source finds that it is over.
    pub fn inherit<'a>(
        &self,
        tasks: &[Task],
        found: impl Iterator<Item = (&'a (String, Problem), &'a str)>,
    ) {
        for ((name, Problem { database, topic }), text) in found {
            let mut sources = tasks.iter().map(|task| Source::Task(*task)).chain([Source::Monitor]);
            if let Some(source) = sources.find(|source| source.name() == *name) {
                self.add(source, database, None, (topic.clone(), text.into()));
            }
        }
    }

    /// Whether an earlier process ended with a failure of `task` that it would have retried.
    pub fn has_inherited_failure(&self, task: Task, database: &str) -> bool {
        self.0.borrow().get(&(Source::Task(task), database.into())).is_some_and(|finding| {
            finding.kind.is_none() && finding.topics.keys().any(|it| matches!(it, Topic::Failed(_)))
        })
    }

    /// What [`Self::inherit`] needs.
    pub fn origins(&self) -> Origins {
        let mut origins = Origins::new();
        for ((source, database), finding) in self.0.borrow().iter() {
            let named = |topic: &Topic| (source.name(), Problem::new(database, topic.clone()));
            origins.extend(finding.topics.keys().map(named));
        }
        origins
    }

    fn add(
        &self,
        source: Source,
        database: &str,
        kind: Option<&'static str>,
        (topic, text): (Topic, String),
    ) {
        self.0.send_if_modified(|findings| {
            let new = || Finding { since: Instant::now(), kind, topics: BTreeMap::new() };
            let finding = findings.entry((source, database.into())).or_insert_with(new);
            finding.kind = kind;
            finding.topics.insert(topic, text).is_none()
        });
    }

    pub fn clear(&self, source: Source, database: &str) {
        self.0.send_if_modified(|findings| findings.remove(&(source, database.into())).is_some());
    }

    /// Forgets what `source` found in the databases that have left the fleet.
    pub fn retain(&self, source: Source, exists: impl Fn(&str) -> bool) {
        self.0.send_if_modified(|findings| {
            let before = findings.len();
            findings.retain(|(finder, database), _| *finder != source || exists(database));
            findings.len() < before
        });
    }

    /// Tells when [`Self::problems`] may have changed.
    pub fn subscribe(&self) -> watch::Receiver<Findings> {
        self.0.subscribe()
    }

    pub fn problems(&self) -> Problems {
        let mut problems = Problems::new();
        for ((_, database), finding) in self.0.borrow().iter() {
            let named = |(topic, text): (&Topic, &String)| {
                (Problem::new(database, topic.clone()), text.clone())
            };
            problems.extend(finding.topics.iter().map(named));
        }
        problems
    }

    /// Those that began to fail last come first, so that old failures hide no new one.
    pub fn failing(&self) -> Vec<Failing> {
        let findings = self.0.borrow();
        let mut latest_first = Vec::from_iter(findings.iter());
        latest_first.sort_by_key(|(_, finding)| std::cmp::Reverse(finding.since));
        let of_tasks = latest_first.into_iter().filter_map(|((source, database), finding)| {
            let Source::Task(task) = *source else { return None };
            Some(Failing { task, database: database.clone(), kind: finding.kind? })
        });
        of_tasks.collect()
    }
}
