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

use self::message::{Event, Message};
pub(crate) use self::{record::Record, webhook::Webhook};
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
    announced: BTreeSet<Problem>,
}

impl Notifier {
    pub fn new(webhook: Webhook, subject: String, record: Option<Record>) -> Self {
        Self { webhook, subject, record, announced: BTreeSet::new() }
    }

    /// Sends at most one message for the problems that are new, and one for those that are over.
    pub async fn update(&mut self, problems: &Problems) -> Result<()> {
        let new = problems.iter().filter(|(problem, _)| !self.announced.contains(problem));
        self.send(Event::Failed, new.map(|(problem, text)| (problem, text.clone()))).await?;
        self.announced.extend(problems.keys().cloned());
        let over = self.announced.iter().filter(|problem| !problems.contains_key(problem));
        self.send(Event::Recovered, over.map(|problem| (problem, problem.topic.ending()))).await?;
        self.announced.retain(|problem| problems.contains_key(problem));
        Ok(())
    }

    /// [`Self::update`] for a command that has ended, against what its earlier runs announced.
    /// A message that is lost does not change the command's result.
    pub async fn conclude(&mut self, mut problems: Problems) {
        let earlier = self.record.as_ref().map(Record::read).unwrap_or_default();
        // A run that fails for one reason does not show that another has gone.
        let failing: BTreeSet<_> = problems.keys().map(|it| it.database.clone()).collect();
        for problem in &earlier {
            if failing.contains(ROOT) || failing.contains(&problem.database) {
                problems.entry(problem.clone()).or_default();
            }
        }
        self.announced.clone_from(&earlier);
        if let Err(error) = self.update(&problems).await {
            tracing::warn!("{error:#}");
        }
        let announced = std::mem::take(&mut self.announced);
        if let Some(record) = self.record.as_ref().filter(|_| announced != earlier) {
            record.write(&announced);
        }
    }

    /// Tells that a lost database was brought back, which nothing else would show.
    pub async fn restored(&self, description: &str) -> Result<()> {
        let lost = Problem::new(ROOT, Topic::Vanished);
        self.send(Event::Restored, [(&lost, description.into())]).await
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
