//! Installs all that is needed to boot a database, ahead of the day when it is needed.

use anyhow::Result;
use serde::Serialize;

use super::temporary::{TemporaryCopy, TemporaryOptions};
use crate::{
    engine::{Engine, EngineOptions, Pglite, tasks::ConnectAll},
    secondary::Secondary,
};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct InstallReport {
    pub pglite_version: String,
    /// What Postgres reported, if a database was booted.
    pub postgres_version: Option<String>,
    /// The `node_modules` that holds PGlite.
    pub directory: String,
    /// The extensions beside it, each as `name@version`.
    pub packages: Vec<String>,
}

impl InstallReport {
    fn new(pglite: Pglite, postgres_version: Option<String>) -> Self {
        let (directory, packages) = (pglite.modules.display().to_string(), pglite.packages());
        Self { pglite_version: pglite.version, postgres_version, directory, packages }
    }
}

/// Restores and boots the database, since only Postgres can tell which extensions it has.
pub(crate) async fn for_database(
    secondary: &Secondary,
    mut options: TemporaryOptions,
) -> Result<InstallReport> {
    options.restore.allow_damaged = true;
    let engine = Engine::find(&options.engine.installing()).await?;
    let copy = TemporaryCopy::restore(secondary, &options.restore, options.scratch_dir).await?;
    let (session, _) = copy.run(engine, ConnectAll).await?;
    Ok(InstallReport::new(session.pglite, Some(session.postgres_version)))
}

/// Reads no store, and so serves for building an image.
pub(crate) async fn by_version(version: &str, engine: EngineOptions) -> Result<InstallReport> {
    let engine = Engine::find(&engine.installing()).await?;
    Ok(InstallReport::new(engine.install_version(version).await?, None))
}
