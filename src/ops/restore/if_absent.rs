//! Restores a primary only if it has no database, so that it can run before every start of an app.

use anyhow::Result;
use serde::Serialize;

use super::{Destination, RestoreOptions, RestoreReport, seed};
use crate::{
    archive::datadir::target::Target,
    catalog::{
        load::{Objects, Scope, load_with},
        target::Select,
    },
    entry::SourceKind,
    error::{self, ErrorKind, damaged, usage},
    primary::{Primary, datadir::Datadir, manifest::State},
    secondary::Secondary,
};

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "outcome", rename_all = "lowercase")]
pub(crate) enum IfAbsent {
    Restored(Box<RestoreReport>),
    /// The primary has a database, or got one from someone else during the restore.
    Present,
    /// Neither store has a database, as before an app's first start.
    Empty,
}

/// The default target is the last archived commit, since nobody is there to be asked.
///
/// Where the primary has a database the secondary is not contacted, so its outage stops nothing.
pub(crate) async fn if_absent(
    secondary: &Secondary,
    primary: &Primary,
    options: &RestoreOptions,
) -> Result<IfAbsent> {
    primary.check_apart_from(secondary)?;
    if has_database(primary, options.dry_run).await? {
        return Ok(IfAbsent::Present);
    }
    if holds_nothing(secondary).await? {
        primary.check_place().await?;
        return Ok(IfAbsent::Empty);
    }
    let mut options = options.clone();
    if options.select == Select::Newest {
        options.select = Select::Latest;
    }
    match super::run(secondary, &destination(secondary, primary).await?, &options).await {
        Ok(report) => Ok(IfAbsent::Restored(report.into())),
        Err(error) if error::find::<seed::Taken>(&error).is_some() => {
            if !holds_restore_of(secondary, primary).await.unwrap_or(false) {
                tracing::warn!(
                    "{} got a database during the restore, and nothing shows that it came from \
                     these backups; it was left as it is, and may be the empty one of an app that \
                     started too early",
                    primary.url()
                );
            }
            Ok(IfAbsent::Present)
        }
        Err(error) => Err(error),
    }
}

async fn holds_restore_of(secondary: &Secondary, primary: &Primary) -> Result<bool> {
    let State::Committed(manifest) = primary.state().await? else { return Ok(false) };
    let origin = manifest.restored_from.as_ref().and_then(|from| from.generation.as_deref());
    let index = secondary.read_index().await?;
    Ok(index.backups().iter().any(|backup| Some(backup.generation()) == origin))
}

async fn has_database(primary: &Primary, is_dry_run: bool) -> Result<bool> {
    match primary.store().local_path().filter(|_| primary.kind().is_some()) {
        // What an interrupted restore left is no database.
        Some(path) if Target::check(path).is_ok() => Ok(false),
        // PGlite would make a new database over the files of one that has lost its `PG_VERSION`.
        Some(path) if primary.kind() == Some(SourceKind::Datadir) => {
            let advice = "it was left as it is; move it away to have the last backup restored";
            match Datadir::new(path.into()).check_identity().await {
                Err(error) if error::kind(&error) == ErrorKind::Damaged => Err(damaged!(
                    "{} is a damaged datadir, since {}; {advice}",
                    path.display(),
                    error.root_cause()
                )),
                checked => checked.map(|()| true),
            }
        }
        Some(_) => Ok(true),
        None => Ok(!matches!(seed::state(primary.bucket()?, is_dry_run).await?, State::Empty)),
    }
}

/// A path gets back what it had: an app on plain PGlite would not see a database in a bucket.
async fn destination(secondary: &Secondary, primary: &Primary) -> Result<Destination> {
    let Some(path) = primary.store().local_path() else {
        return Ok(Destination::Primary(primary.clone()));
    };
    let index = secondary.salvage_index().await?.0;
    let catalog = load_with(secondary, index, Scope::LastWindow).await?.0;
    match catalog.index.newest().and_then(|newest| newest.source) {
        None => Ok(Destination::Primary(primary.clone())),
        Some(SourceKind::Datadir) => Ok(Destination::Dir(path.into())),
        Some(SourceKind::Tarball) => Err(usage!(
            "the backups are of a tarball, which cannot be put back; `archiver restore --latest \
             --into DIR` gives its datadir"
        )),
    }
}

/// Any trace of a database counts, also one that cannot be restored: an app that started empty
/// would hide that loss.
async fn holds_nothing(secondary: &Secondary) -> Result<bool> {
    if secondary.store.awaits_creation() {
        return Ok(true);
    }
    let index = match secondary.read_index().await {
        Ok(index) if index.newest().is_none() => index,
        Err(error) if error::kind(&error) != ErrorKind::Damaged => {
            return Err(error.context("cannot tell whether there is a database to restore"));
        }
        _ => return Ok(false),
    };
    let objects = Objects::list(secondary, &index).await?;
    if objects.inventory.archives().next().is_some() || !objects.chain.spans.is_empty() {
        return Ok(false);
    }
    secondary.check_nothing_below().await?;
    Ok(true)
}
