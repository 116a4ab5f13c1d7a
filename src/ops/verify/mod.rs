//! Checks that backups and WAL are as they were written, and that the last commit can be restored.

mod backup;
mod report;
pub(crate) mod wal;

use anyhow::{Context, Result};

pub(crate) use self::report::{Status, Verdict, VerifyReport};
use self::{backup::Verifier, report::Unrestorable};
use super::pin::lost_pins;
use crate::{
    archive::encryption::Identities,
    catalog::{
        Catalog, generation,
        load::{Scope, load},
        resolve::{find_backup, resolve},
        target::{Select, Target},
    },
    entry::Entry,
    pipeline::progress::Progress,
    secondary::Secondary,
};

#[derive(Debug, Clone, Default)]
pub(crate) struct VerifyOptions {
    pub select: Select,
    pub generation: Option<String>,
    /// Every backup, or every one of `generation`, in place of `select`.
    pub all: bool,
    /// Whether frozen archives are thawed, which costs money.
    pub thaw: bool,
    pub identities: Identities,
    pub progress: Progress,
}

pub(crate) async fn run(secondary: &Secondary, options: &VerifyOptions) -> Result<VerifyReport> {
    let mut verifier = Verifier::new(secondary, options);
    // With no single backup or generation asked for, the question is whether all would come back.
    let is_whole =
        matches!(options.select, Select::Newest | Select::Latest) && options.generation.is_none();

    let mut catalog = load_for_latest(secondary, options).await?;
    let mut results = verifier.verify_each(choose(secondary, &catalog, options)?, &catalog).await;
    // The newest backup may be pruned while it is read, and then there is a newer one.
    let wants_newest = options.select == Select::Newest && !options.all;
    if wants_newest && results.iter().all(|it| it.status == Status::Pruned) {
        catalog = load_for_latest(secondary, options).await?;
        results.extend(verifier.verify_each(choose(secondary, &catalog, options)?, &catalog).await);
    }
    catalog.unlisted_warning().inspect(|warning| tracing::warn!("{warning}"));

    let mut report = VerifyReport { results, wal: None, unrestorable: None, lost_pins: Vec::new() };
    if is_whole {
        let chain = wal::verify(secondary, &options.identities).await;
        let chain = chain.context("cannot check the archived WAL")?;
        report.wal = Some(chain).filter(|chain| chain.chunks > 0 || !chain.problems.is_empty());
    }
    // A run that cannot open the chunks must not clear what one with the key has found.
    if let Some(chain) =
        report.wal.as_ref().filter(|it| it.unopened == 0 || it.last_damaged.is_some())
    {
        verifier.amend_index(|index| index.set_wal_damage(chain.last_damaged)).await;
    }
    if is_whole {
        // A pin is set after its backup is listed, so the pins are read first.
        let pins = secondary.list_pins().await?;
        // The checks have set and cleared marks of damage, which a restore goes by.
        let (catalog, _) = load(secondary, Scope::Restore(&options.target(Select::Latest))).await?;
        let catalog = Catalog { pins, ..catalog };
        report.unrestorable = check_latest(secondary, &catalog, options);
        let lost = [lost_pins(&catalog), catalog.pins.broken].concat();
        // Only `--all` answers for the older backups.
        match options.all {
            true => report.lost_pins = lost,
            false => lost.iter().for_each(|pin| tracing::warn!("{pin}")),
        }
    }
    if report.results.iter().any(|it| it.status == Status::StoredBytesOnly)
        || report.wal.as_ref().is_some_and(|wal| wal.unopened > 0 && wal.wrong_key.is_none())
    {
        tracing::warn!(
            "only the stored bytes (size and SHA-256) of what is encrypted were checked; give its \
             key with --identity FILE to check the contents too"
        );
    }
    if let Some(verdict) = report.results.iter().rfind(|it| it.status == Status::Unchecked) {
        let reason = verdict.reason.as_deref().unwrap_or_default();
        tracing::warn!("{} is unchecked: {reason}", verdict.backup);
    }
    Ok(report)
}

impl VerifyOptions {
    fn target(&self, select: Select) -> Target {
        Target { select, generation: self.generation.clone(), keys: self.identities.recipients() }
    }

    /// Only `--all` answers for a change of generation that waits to be accepted.
    fn latest(&self, catalog: &Catalog) -> Target {
        let mut target = self.target(Select::Latest);
        if !self.all && generation::unaccepted(&catalog.index).is_some() {
            target.generation = target.generation.or(catalog.current_generation().map(Into::into));
        }
        target
    }
}

async fn load_for_latest(secondary: &Secondary, options: &VerifyOptions) -> Result<Catalog> {
    let mut catalog = load(secondary, Scope::Restore(&options.target(Select::Latest))).await?.0;
    if matches!(options.select, Select::Pin(_)) {
        catalog.pins = secondary.list_pins().await?;
    }
    if catalog.listed().next().is_none() { Err(secondary.no_backups()) } else { Ok(catalog) }
}

/// The backups to read, newest last.
fn choose<'a>(
    secondary: &Secondary,
    catalog: &'a Catalog,
    options: &VerifyOptions,
) -> Result<Vec<&'a Entry>> {
    let target = options.target(options.select.clone());
    let asked = find_backup(catalog, &target).map_err(|mut refusal| {
        refusal.choices.retain(|choice| matches!(choice.target.select, Select::Key(_)));
        refusal.into_error(&secondary.command("verify"))
    })?;
    // `restore --latest` may start from another backup than the newest that is listed.
    let latest = resolve(catalog, &options.latest(catalog), secondary.clock.now());
    let needed = latest
        .ok()
        .map(|plan| plan.route.backup())
        .filter(|_| matches!(options.select, Select::Newest | Select::Latest));
    let is_wanted = |entry: &&Entry| {
        options.all && target.allows(entry.generation())
            || [Some(asked), needed].iter().flatten().any(|it| it.key == entry.key)
    };
    Ok(catalog.backups().iter().chain(&catalog.stray).filter(is_wanted).collect())
}

fn check_latest(
    secondary: &Secondary,
    catalog: &Catalog,
    options: &VerifyOptions,
) -> Option<Unrestorable> {
    let refusal = resolve(catalog, &options.latest(catalog), secondary.clock.now()).err()?;
    let command = secondary.command("restore").with(["--dry-run"]);
    let hints = refusal.choices.iter().map(|choice| choice.hint(&command)).collect();
    Some(Unrestorable { reason: refusal.reason, hints })
}
