//! The flags that choose a backup.

use crate::{
    ops::{restore::RestoreOptions, select::Select},
    postgres::lsn::Lsn,
    time::{self, Time},
};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Which backup (the newest by default)")]
pub(super) struct SelectArgs {
    /// The commit with this number
    #[arg(long, value_name = "N", group = "which")]
    seq: Option<u64>,
    /// The backup with this key, as `list` shows it
    #[arg(long, group = "which")]
    key: Option<String>,
    /// Look only at this generation of the database
    #[arg(long, value_name = "ID")]
    pub generation: Option<String>,
}

impl SelectArgs {
    pub fn select(&self) -> Select {
        self.seq.map(Select::Seq).or(self.key.clone().map(Select::Key)).unwrap_or_default()
    }
}

/// [`SelectArgs`], and the points between backups.
#[derive(clap::Args, Clone)]
pub(super) struct PointArgs {
    #[command(flatten)]
    backup: SelectArgs,
    /// The state at this time, from archived WAL: 2026-06-13T14:32:00Z, '2026-06-13 14:32:00-04'
    /// or '15m ago'
    #[arg(long, value_name = "TIME", group = "which", value_parser = time::parse)]
    to_time: Option<Time>,
    /// The state at this WAL position, such as 0/16EDB38
    #[arg(long, value_name = "LSN", group = "which")]
    to_lsn: Option<Lsn>,
}

impl PointArgs {
    /// The default options, with this choice in them.
    pub fn options(&self) -> RestoreOptions {
        let between = self.to_time.map(Select::Time).or(self.to_lsn.map(|lsn| Select::Lsn(lsn.0)));
        let select = between.unwrap_or_else(|| self.backup.select());
        RestoreOptions { select, generation: self.backup.generation.clone(), ..Default::default() }
    }
}
