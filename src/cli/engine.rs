//! The flags that choose and limit the engine.

use std::{path::PathBuf, time::Duration};

use crate::engine::EngineOptions;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Temporary datadirs, and the Postgres that boots them")]
pub(super) struct EngineArgs {
    /// Where temporary datadirs go [default: the system's temporary directory]
    #[arg(long, value_name = "DIR")]
    pub scratch_dir: Option<PathBuf>,
    /// Where `npm install --prefix` put PGlite [default: the working directory, NODE_PATH, then the
    /// user's cache]
    #[arg(long, value_name = "DIR")]
    engine_dir: Option<PathBuf>,
    /// Use exactly this version of PGlite [default: the first one found]
    #[arg(long, value_name = "VERSION")]
    pglite_version: Option<String>,
    /// Load this extension, or the npm package of this name (repeatable). A drill finds those that
    /// the database has installed by itself
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    extension: Vec<String>,
    /// How long Postgres may run [default: 30m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    engine_timeout: Option<Duration>,
}

impl EngineArgs {
    pub fn options(&self) -> EngineOptions {
        EngineOptions {
            dir: self.engine_dir.clone(),
            version: self.pglite_version.clone(),
            extensions: self.extension.clone(),
            timeout: self.engine_timeout,
        }
    }
}
