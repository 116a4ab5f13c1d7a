//! `archiver restore`

use std::path::PathBuf;

use anyhow::Result;
use clap::ArgGroup;

use super::{
    archive::IdentityArgs,
    fleet::{self, FleetArgs},
    output::Output,
    restore_fleet::FleetRestoreArgs,
    stores::{PrimaryAccess, SecondaryAccess},
    target::TargetArgs,
    tiers::ThawArgs,
};
use crate::{
    entry::Entry,
    error::usage,
    ops::restore::{
        self, Destination, IfAbsent, RestoreOptions, RestoreReport, Written, replay::StopPoint,
    },
    text::size,
    time::show,
};

const EXAMPLES: &str = "\
Examples:
  archiver restore --secondary /mnt/cold --latest --into ./pgdata
  archiver restore --secondary s3://cold/db --latest --into-primary s3://app/db-restored
  archiver restore --secondary s3://cold/db --to-time '2026-06-13 14:31:59+02' --dry-run
  archiver restore --secondary s3://cold/db --into-primary s3://app/db --if-absent
  archiver restore --secondary s3://cold/tenants --fleet --latest --into-primary s3://app/tenants
  archiver restore --file backup.tar.gz --into ./pgdata";

/// Bring a database back
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("from").required(true)), group(ArgGroup::new("to")))]
pub(super) struct Args {
    /// Where the backups are: a path, or a file://, s3://, gs:// or az:// URL
    #[arg(long, value_name = "URL", group = "from")]
    secondary: Option<String>,
    /// Restore this archive, with no index
    #[arg(long, value_name = "ARCHIVE", group = "from", conflicts_with_all = ["which", "generation", "fleet"])]
    file: Option<PathBuf>,
    /// Restore into this directory, which must be empty or absent
    #[arg(long, value_name = "DIR", group = "to", required_unless_present_any = ["into_primary", "dry_run"])]
    into: Option<PathBuf>,
    /// Seed a fresh primary here, for zeropg to open. It must have no manifest
    #[arg(long, value_name = "URL", group = "to")]
    into_primary: Option<String>,
    /// Exit 0 if that primary has a database, or if there are no backups. The default state is
    /// then --latest
    #[arg(long, requires = "into_primary", conflicts_with_all = ["into", "file"])]
    if_absent: bool,
    /// Restore a backup of a damaged database too
    #[arg(long)]
    allow_damaged: bool,
    /// Say what would be restored and where it would stop, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    point: TargetArgs,
    #[command(flatten)]
    secondary_access: SecondaryAccess,
    #[command(flatten)]
    primary_access: PrimaryAccess,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    thaw: ThawArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    members: FleetRestoreArgs,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let options = RestoreOptions {
            allow_damaged: self.allow_damaged,
            identities: self.identity.read()?,
            dry_run: self.dry_run,
            progress: out.progress(),
            ..self.point.options()
        };
        let destination = match (&self.into, &self.into_primary) {
            (Some(dir), _) if dir.to_string_lossy().contains("://") => {
                return Err(usage!("--into takes a path; for a bucket give --into-primary URL"));
            }
            (Some(dir), _) => Destination::Dir(dir.clone()),
            (_, Some(url)) => {
                Destination::Primary(self.primary_access.open(url, &self.secondary_access).await?)
            }
            _ => Destination::Nowhere,
        };
        if let Some(file) = &self.file {
            let report = restore::from_file(file, &destination, &options).await?;
            return out.show(&report, |it| {
                let mut lines = describe(it.backup.as_ref(), None, &it.written, &destination);
                lines.extend(it.backup.as_ref().and_then(|it| other_kind(it, &destination)));
                lines
            });
        }
        let config = self.secondary_access.config(&self.secondary.unwrap_or_default());
        let (secondary, fleet) =
            self.fleet.open_to_restore(self.thaw.apply(config), &options).await?;
        if let Some(fleet) = fleet {
            let options = RestoreOptions { progress: Default::default(), ..options };
            return match &destination {
                Destination::Primary(root) if self.if_absent => {
                    fleet::show(out, fleet.restore_absent(root, &options).await?)
                }
                root => self.members.run(out, &fleet, root, &options).await,
            };
        }
        if let (true, Destination::Primary(primary)) = (self.if_absent, &destination) {
            let outcome = restore::if_absent(&secondary, primary, &options).await?;
            return out.show(&outcome, |outcome| match outcome {
                IfAbsent::Restored(report) => describe_report(report, &destination),
                IfAbsent::Present => vec!["Nothing to restore: the primary has a database".into()],
                IfAbsent::Empty => vec!["Nothing to restore: there are no backups yet".into()],
            });
        }
        let report = restore::run(&secondary, &destination, &options).await?;
        out.show(&report, |it| {
            let mut lines = describe_report(it, &destination);
            lines.extend(other_kind(&it.backup, &destination));
            lines
        })
    }
}

/// A directory can hold a datadir or a bucket, and an app that expects the other starts empty.
fn other_kind(backup: &Entry, destination: &Destination) -> Option<String> {
    let made = match (backup.source, destination) {
        (None, Destination::Dir(_)) => {
            "a datadir for plain PGlite; --into-primary makes a bucket for zeropg"
        }
        (Some(_), Destination::Primary(it)) if it.store().local_path().is_some() => {
            "a bucket for zeropg; --into makes a datadir for plain PGlite"
        }
        _ => return None,
    };
    Some(detail("kind", made))
}

fn detail(label: &str, value: &str) -> String {
    format!("  {label:<10}  {value}")
}

fn describe_report(report: &RestoreReport, destination: &Destination) -> Vec<String> {
    let RestoreReport { backup, stop_point, dry_run, files, bytes, new_generation, .. } =
        report.clone();
    let written = Written { dry_run, files, bytes, new_generation };
    describe(Some(&backup), stop_point.as_ref(), &written, destination)
}

fn describe(
    backup: Option<&Entry>,
    stop_point: Option<&StopPoint>,
    written: &Written,
    destination: &Destination,
) -> Vec<String> {
    let verb = if written.dry_run { "Would restore" } else { "Restored" };
    let what = match (stop_point, backup) {
        (Some(_), _) => "the database".into(),
        (None, Some(entry)) => {
            format!("commit {} of {}", entry.commit_seq, show(entry.committed_at()))
        }
        (None, None) => "the archive".into(),
    };
    let place = match destination {
        Destination::Dir(dir) => format!(" into {}", dir.display()),
        Destination::Primary(primary) => format!(" into the primary {}", primary.url()),
        Destination::Nowhere => String::new(),
    };
    let details = [
        ("last in", stop_point.map(|it| it.stopped_at.to_string())),
        (
            "first out",
            stop_point.map(|it| {
                it.next.as_ref().map_or("nothing later was read".into(), ToString::to_string)
            }),
        ),
        ("backup", backup.map(|entry| entry.key.clone())),
        (
            "size",
            (!written.dry_run)
                .then(|| format!("{} in {} files", size(written.bytes), written.files)),
        ),
        ("generation", written.new_generation.clone()),
    ];
    let details = details.into_iter().filter_map(|(label, value)| Some(detail(label, &value?)));
    std::iter::once(format!("{verb} {what}{place}")).chain(details).collect()
}
