//! Serves a temporary copy of the database to clients of Postgres.

use anyhow::{Result, bail};
use serde::Serialize;

use super::temporary::{State, TemporaryOptions};
use crate::{
    engine::tasks::{Listening, Open},
    pipeline::blocking,
    secondary::Secondary,
};

#[derive(Serialize)]
pub(crate) struct OpenReport {
    /// It holds the password, so it goes in no log.
    pub url: String,
    pub state: State,
}

/// Calls `on_ready` once clients can connect, and serves until it is dropped or fails.
pub(crate) async fn run(
    secondary: &Secondary,
    options: &TemporaryOptions,
    port: Option<u16>,
    on_ready: impl Fn(OpenReport) + Send + 'static,
) -> Result<()> {
    let (engine, copy) = options.prepare(secondary).await?;
    let task = Open { port: port.unwrap_or(0), database: options.database.clone() };
    blocking::run(move |worker| {
        copy.run_blocking(&worker, &engine, &task, |Listening { url }| {
            on_ready(OpenReport { url, state: State::of(&copy.report) });
            Ok(())
        })
    })
    .await?;
    bail!("Postgres stopped serving")
}
