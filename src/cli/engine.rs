//! The flags that choose and limit the engine.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    time::Duration,
};

use crate::{
    engine::{Downloads, EngineOptions},
    text::printable,
};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Temporary datadirs, and the Postgres that boots them")]
pub(super) struct EngineArgs {
    /// Where temporary datadirs go [default: the system's temporary directory]
    #[arg(long, value_name = "DIR")]
    pub scratch_dir: Option<PathBuf>,
    /// Where PGlite is looked for and installed [default: the working directory and its parents,
    /// NODE_PATH, then the user's cache]
    #[arg(long, value_name = "DIR")]
    engine_dir: Option<PathBuf>,
    /// Fetch the PGlite and the packages that the database needs from npm, without asking
    #[arg(long)]
    install_engine: bool,
    /// Use exactly this version of PGlite [default: one that fits the database]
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
    /// The options of a run that nobody attends.
    pub fn options(&self) -> EngineOptions {
        EngineOptions {
            dir: self.engine_dir.clone(),
            version: self.pglite_version.clone(),
            extensions: self.extension.clone(),
            timeout: self.engine_timeout,
            downloads: if self.install_engine { Downloads::Allowed } else { Downloads::Forbidden },
            install_command: None,
        }
    }

    /// The same, but a terminal is offered what is missing.
    pub fn interactive_options(&self) -> EngineOptions {
        let mut options = self.options();
        if !self.install_engine && io::stdin().is_terminal() && io::stderr().is_terminal() {
            options.downloads = Downloads::Ask(ask);
        }
        options
    }
}

/// Enter alone means no, since it may have been typed while the restore ran.
fn ask(question: &str) -> bool {
    // The progress bar of the restore may still be on this line.
    eprint!("\r\x1b[2K{} [y/N] ", printable(question));
    let mut answer = String::new();
    let was_answered = io::stdin().read_line(&mut answer).is_ok_and(|length| length > 0);
    was_answered && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}
