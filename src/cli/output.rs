//! Results, on standard output.

use std::{
    cell::RefCell,
    io::{self, Write},
};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde::Serialize;

use crate::{
    error::{self, ErrorKind},
    notify::{Problem, Problems, Topic},
    ops::alarm::Alarm,
    pipeline::progress::Progress,
    text::printable,
};

pub(super) struct Output {
    json: bool,
    bar: Option<ProgressBar>,
    /// For `--notify`, what the command's own result does not tell.
    problems: RefCell<(Problems, Vec<FailedDatabase>)>,
}

/// A member of a fleet, with the kind and the text of its error.
pub(super) type FailedDatabase = (String, ErrorKind, String);

impl Output {
    pub fn new(json: bool, bar: Option<ProgressBar>) -> Self {
        Self { json, bar, problems: RefCell::default() }
    }

    /// Notes an alarm that does not fail the command.
    pub fn note_alarm(&self, database: &str, alarm: Option<&Alarm>) {
        if let Some((topic, text)) = alarm.filter(|it| !it.fails_run()).map(Topic::of_alarm) {
            self.problems.borrow_mut().0.insert(Problem::new(database, topic), text);
        }
    }

    pub fn note_failure(&self, database: &str, error: Option<&anyhow::Error>) {
        let error = error.filter(|it| error::kind(it) != ErrorKind::NotYet);
        let failed = error.map(|it| (database.into(), error::kind(it), error::describe(it)));
        self.problems.borrow_mut().1.extend(failed);
    }

    pub fn take_problems(&self) -> (Problems, Vec<FailedDatabase>) {
        self.problems.take()
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn progress(&self) -> Progress {
        self.bar.clone().map_or_else(Progress::default, |bar| {
            Progress::new(move |done, total| {
                bar.set_length(total);
                bar.set_position(done);
            })
        })
    }

    pub fn end_progress(&self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }

    /// Prints `report` as JSON, or else the lines that `describe` makes of it.
    pub fn show<T: Serialize>(
        &self,
        report: &T,
        describe: impl FnOnce(&T) -> Vec<String>,
    ) -> Result<()> {
        self.end_progress();
        let text = if self.json {
            serde_json::to_string_pretty(report)? + "\n"
        } else {
            describe(report).iter().map(|line| format!("{}\n", printable(line))).collect()
        };
        print(text.as_bytes())
    }
}

/// A reader that has seen enough, such as `head`, is no error.
pub(super) fn print(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Lines up `rows` under `headings`. A heading that starts with `>` aligns its column right.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let head = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> = std::iter::once(head).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0).min(200)
    });
    let line = |row: &[String; N]| {
        let cell = |at: usize| match (&row[at], widths[at]) {
            (text, width) if headings[at].starts_with('>') => format!("{text:>width$}"),
            (text, width) => format!("{text:<width$}"),
        };
        (0..N).map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}
