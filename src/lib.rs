//! Backs up PGlite and [zeropg](https://github.com/reisepass/zeropg) databases to a second, colder
//! store.
//!
//! [`backup`] stores the primary's current commit as one self-contained archive, [`restore`] brings
//! one back, [`list`] shows them, and [`prune`] applies a [`Policy`], whose decision is the pure
//! function [`retain`]. The operations run on tokio and log through `tracing`. Any number may run
//! on one store at once, and dropping one at any point loses nothing.
//!
//! ```
//! use cold_archiver::{BackupOptions, Primary, RestoreOptions, Secondary, StoreConfig};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let (cold, datadir) = (scratch.path().join("cold"), scratch.path().join("data"));
//! let primary = Primary::open(&StoreConfig::new("examples/primary")).await?;
//! let secondary = Secondary::open(&StoreConfig::new(cold.to_string_lossy())).await?;
//!
//! let mut options = BackupOptions::default();
//! options.retention.window_days = Some(7);
//! cold_archiver::backup(&primary, &secondary, &options).await?.check()?;
//!
//! cold_archiver::restore(&secondary, &datadir, &RestoreOptions::default()).await?;
//! assert!(datadir.join("PG_VERSION").exists());
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]
#![deny(unsafe_code)]

mod allocator;
mod archive;
mod catalog;
mod cli;
mod clock;
mod commit;
mod daemon;
mod engine;
mod entry;
mod error;
mod files;
mod fleet;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
#[path = "../fuzz/targets/mod.rs"]
pub mod fuzzing;
mod hint;
mod notify;
mod ops;
mod paths;
mod pipeline;
mod postgres;
mod primary;
mod retention;
mod schedule;
mod secondary;
mod sha256;
#[cfg(test)]
#[path = "../simulation/mod.rs"]
mod simulation;
mod store;
mod text;
mod time;

pub use archive::encryption::{Identities, Recipients};
pub use catalog::target::Select;
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use engine::EngineOptions;
pub use entry::{Codec, Entry, Method};
pub use error::{Error, ErrorKind};
pub use ops::{
    backup::{BackupOptions, BackupReport, Outcome, backup},
    list::{Damaged, ListReport, list},
    prune::{Failure, Found, PruneOptions, PruneReport, prune},
    restore::{RestoreOptions, RestoreReport, restore},
};
pub use pipeline::progress::Progress;
pub use primary::Primary;
pub use retention::{Blocked, Deleted, Kept, Plan, Policy, Reason, retain};
pub use secondary::Secondary;
pub use store::StoreConfig;

#[cfg(test)]
mod tests {
    use super::*;

    /// It need only compile: callers run these on `tokio::spawn`.
    fn _operations_can_move_between_threads(primary: &Primary, secondary: &Secondary) {
        fn is_send(_: impl Send) {}
        is_send(backup(primary, secondary, &BackupOptions::default()));
        is_send(restore(secondary, "", &RestoreOptions::default()));
        is_send(prune(secondary, &PruneOptions::default()));
        is_send(list(secondary));
    }
}
