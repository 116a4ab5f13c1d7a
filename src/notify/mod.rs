//! Tells a chat or push service when a problem begins, and when it ends.
//!
//! A [`Notifier`] is given all present problems, and sends only how they differ from those that it
//! has announced. So a retry that fails again sends nothing, and a lost message is sent again.

mod message;
mod record;
mod webhook;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    message::Event,
    record::{Origins, Record},
    webhook::Webhook,
};
use self::{message::Message, record::State};
use crate::{
    error::{self, ErrorKind},
    fleet::ROOT,
    hint,
    ops::alarm::{Alarm, Cause},
};

/// What tells one problem from another. The error's text does not, since it varies between retries.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Problem {
    pub database: String,
    pub topic: Topic,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Topic {
    Replaced,
    Vanished,
    Damaged,
    /// The task or command of this name failed.
    Failed(String),
    /// It ran to its end, and what it checks is not in order.
    Check(String),
}

/// Each problem with its description.
pub(crate) type Problems = BTreeMap<Problem, String>;

impl Problem {
    pub fn new(database: &str, topic: Topic) -> Self {
        Self { database: database.into(), topic }
    }
}

impl Topic {
    pub fn of_failure(work: &str, kind: ErrorKind) -> Self {
        match kind {
            ErrorKind::Damaged => Self::Check(work.into()),
            _ => Self::Failed(work.into()),
        }
    }

    /// With its description.
    pub fn of_alarm(alarm: &Alarm) -> (Self, String) {
        let topic = if alarm.cause == Cause::Vanished { Self::Vanished } else { Self::Replaced };
        (topic, format!("{}{}", alarm.message, hint::inline(&alarm.hints)))
    }

    fn ending(&self) -> String {
        match self {
            Self::Replaced => "no replaced database waits to be accepted any more".into(),
            Self::Vanished => "the database is no longer missing".into(),
            Self::Damaged => "the damage is no longer found".into(),
            Self::Failed(work) | Self::Check(work) => format!("{work} no longer fails"),
        }
    }
}

pub(crate) struct Notifier {
    webhook: Webhook,
    /// Which backups the messages are about.
    subject: String,
    record: Option<Record>,
    state: State,
    /// What the record was last read or written as.
    saved: State,
}

impl Notifier {
    pub fn new(webhook: Webhook, subject: String, record: Option<Record>) -> Self {
        let mut notifier =
            Self { webhook, subject, record, state: State::default(), saved: State::default() };
        notifier.reload();
        notifier
    }

    /// Learns what other runs of this job have announced.
    pub fn reload(&mut self) {
        self.saved = self.record.as_ref().map(Record::read).unwrap_or_default();
        self.state.clone_from(&self.saved);
    }

    /// Sends at most one message for the problems that are new and one for those that are over, and
    /// then those that are pending.
    pub async fn update(&mut self, problems: &Problems) -> Result<()> {
        self.change(|state| state.note_unsent(problems));
        let new = self.state.unsent.iter();
        self.send(Event::Failed, new.map(|(problem, text)| (problem, text.clone()))).await?;
        self.change(|state| state.announced.extend(state.unsent.drain(..).map(|it| it.0)));
        let over = self.state.announced.iter().filter(|problem| !problems.contains_key(problem));
        self.send(Event::Recovered, over.map(|problem| (problem, problem.topic.ending()))).await?;
        self.change(|state| state.announced.retain(|problem| problems.contains_key(problem)));
        while let Some((event, text)) = self.state.pending.first().cloned() {
            self.send(event, [(&Problem::new(ROOT, Topic::Vanished), text)]).await?;
            self.change(|state| drop(state.pending.remove(0)));
        }
        Ok(())
    }

    /// [`Self::update`] for a command that has ended. A message that is lost does not change the
    /// command's result.
    pub async fn conclude(&mut self, mut problems: Problems) {
        // A run that fails for one reason does not show that another has gone.
        let failing: BTreeSet<_> = problems.keys().map(|it| it.database.clone()).collect();
        for (problem, text) in self.state.known() {
            if failing.contains(ROOT) || failing.contains(&problem.database) {
                problems.entry(problem.clone()).or_insert_with(|| text.into());
            }
        }
        if let Err(error) = self.update(&problems).await {
            tracing::warn!("{error:#}");
        }
    }

    /// Keeps a message for the next [`Self::update`] that gets through, in this run or a later one.
    pub fn enqueue(&mut self, event: Event, description: String) {
        let message = (event, description);
        if !self.state.pending.contains(&message) {
            self.change(|state| state.pending.push(message));
        }
    }

    /// The problems that an earlier daemon still had when it ended. Those that it could not announce
    /// have their description.
    pub fn unresolved(&self) -> impl Iterator<Item = (&(String, Problem), &str)> {
        let known = BTreeMap::from_iter(self.state.known());
        self.state.origins.iter().filter_map(move |origin| Some((origin, *known.get(&origin.1)?)))
    }

    /// Keeps a daemon's present problems for the next one, and sends nothing.
    pub fn note(&mut self, origins: Origins, problems: &Problems) {
        self.change(|state| {
            state.origins = origins;
            state.note_unsent(problems);
        });
    }

    /// Writes at once, since the process may be killed at any time.
    fn change(&mut self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.state);
        if let Some(record) = self.record.as_ref().filter(|_| self.state != self.saved) {
            record.write(&self.state);
            self.saved.clone_from(&self.state);
        }
    }

    async fn send(
        &self,
        event: Event,
        problems: impl IntoIterator<Item = (&Problem, String)>,
    ) -> Result<()> {
        let problems = Vec::from_iter(problems);
        if problems.is_empty() {
            return Ok(());
        }
        let message = Message::new(event, &self.subject, &problems);
        self.webhook.post(|request| message.fill(request)).await
    }
}

/// The problem that `work` as a whole has failed.
pub(crate) fn failure(work: &str, error: &anyhow::Error) -> Problems {
    let problem = Problem::new(ROOT, Topic::of_failure(work, error::kind(error)));
    [(problem, format!("{work} failed: {}", error::describe(error)))].into()
}
