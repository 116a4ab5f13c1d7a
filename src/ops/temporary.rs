//! A restored copy of the database that exists only to run one task of the engine.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::restore::{RestoreOptions, RestoreReport, restore};
use crate::{
    engine::{Engine, Session, tasks::Task},
    files::Scratch,
    pipeline::blocking,
    secondary::Secondary,
};

const DATADIR: &str = "data";

/// It is decrypted, and is removed when this is dropped.
pub(crate) struct TemporaryCopy {
    scratch: Scratch,
    pub report: RestoreReport,
    pub restore_time: Duration,
}

impl TemporaryCopy {
    pub async fn restore(
        secondary: &Secondary,
        options: &RestoreOptions,
        scratch_dir: Option<PathBuf>,
    ) -> Result<Self> {
        let scratch = blocking::run(move |_| Scratch::new(scratch_dir.as_deref())).await?;
        let started = Instant::now();
        let restored = restore(secondary, scratch.path().join(DATADIR), options).await;
        let report = restored.map_err(|error| error.0)?;
        Ok(Self { scratch, report, restore_time: started.elapsed() })
    }

    /// Runs `task`, removes the copy, and returns the task's events.
    pub async fn run<T>(self, engine: Engine, task: T) -> Result<(Session, Vec<T::Event>)>
    where
        T: Task<Event: Send> + Send + 'static,
    {
        let scratch = self.scratch;
        blocking::run(move |worker| {
            let mut events = Vec::new();
            let session = engine.run(&worker, &scratch.path().join(DATADIR), &task, |event| {
                events.push(event);
                Ok(())
            })?;
            Ok((session, events))
        })
        .await
    }
}
