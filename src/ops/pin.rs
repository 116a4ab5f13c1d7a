//! Keeps a backup whatever the policy, and lets it go again.

use anyhow::{Error, Result, anyhow, bail};
use serde::Serialize;

use crate::{
    catalog::{
        Catalog,
        load::{Scope, load},
        resolve::{Refusal, find_backup},
        target::{Select, Target},
    },
    commit::Point,
    entry::Entry,
    error::{ErrorKind, damaged, fault_with_hints},
    hint::Hint,
    secondary::{
        Secondary,
        pins::{Pin, PinName, Pinning},
    },
    text::first_few,
    time::show,
};

#[derive(Debug, Serialize)]
pub(crate) struct PinReport {
    pub pin: Pin,
    /// False if the backup had this pin already.
    pub changed: bool,
    pub backup: Entry,
    /// The last archived commit, where the newest backup was asked for and is not that.
    pub newer: Option<Point>,
}

#[derive(Debug, Serialize)]
pub(crate) struct UnpinReport {
    pub name: PinName,
    /// The key of the backup that it kept. `None` if the pin was broken.
    pub key: Option<String>,
}

pub(crate) async fn pin(
    secondary: &Secondary,
    name: PinName,
    target: &Target,
) -> Result<PinReport> {
    let (catalog, _) = load(secondary, Scope::LastWindow).await?;
    if catalog.listed().next().is_none() {
        return Err(secondary.no_backups());
    }
    let refuse = |mut refusal: Refusal| {
        refusal.choices.retain(|choice| matches!(choice.target.select, Select::Key(_)));
        refusal.into_error(&secondary.command("pin").with([name.as_str()]))
    };
    let backup = find_backup(&catalog, target).map_err(refuse)?;
    if !catalog.is_listed(backup) {
        bail!("the index does not know {backup}; run `archiver repair-index` first");
    }
    match catalog.damage(backup) {
        Some(why) if !catalog.is_intact(backup) => {
            return Err(damaged!("{backup} was not pinned, since it is damaged: {why}"));
        }
        Some(why) => tracing::warn!("{backup} is of a damaged database: {why}"),
        None => {}
    }
    let last = catalog.last_commit(backup.generation()).map(|last| last.point);
    let newer = last.filter(|it| target.select == Select::Newest && it.id() != backup.commit_id());
    if let Some(newer) = &newer {
        tracing::warn!(
            "the archive goes on past this backup, to {newer}; `archiver backup-once --pin NAME` \
             pins the database as it is now"
        );
    }
    let (pin, changed) =
        match secondary.pin(Pin::new(name.clone(), backup, secondary.clock.now())).await? {
            Pinning::Created(pin) => (pin, true),
            Pinning::Unchanged(pin) => (pin, false),
            Pinning::NameTaken(other) => return Err(name_taken(secondary, &other)),
            Pinning::BackupGone => bail!("{backup} was pruned meanwhile, and is not pinned"),
        };
    Ok(PinReport { pin, changed, backup: backup.clone(), newer })
}

pub(crate) fn name_taken(secondary: &Secondary, pin: &Pin) -> Error {
    let message = format!(
        "the pin {} keeps commit {} of {}, and was not moved; choose another name",
        pin.name,
        pin.commit_seq,
        show(pin.committed_at.time())
    );
    let unpin = secondary.command("unpin").with([pin.name.as_str()]);
    fault_with_hints(ErrorKind::Usage, message, vec![Hint::new("to free the name", &unpin)])
}

pub(crate) async fn unpin(secondary: &Secondary, name: PinName) -> Result<UnpinReport> {
    let pins = secondary.list_pins().await?;
    if !secondary.has_pin(&name).await? {
        let names: Vec<_> = pins.all.iter().map(|pin| pin.name.as_str()).collect();
        let url = secondary.store.url("");
        return Err(match names[..] {
            [] => anyhow!("there is no pin in {url}"),
            _ => anyhow!("there is no pin {name} in {url}, which has {}", first_few(&names)),
        });
    }
    secondary.delete_pin(&name).await?;
    Ok(UnpinReport { key: pins.get(name.as_str()).map(|pin| pin.key.clone()), name })
}

/// A sentence for each pin that has no backup left to restore.
pub(super) fn lost_pins(catalog: &Catalog) -> Vec<String> {
    let is_lost = |pin: &&Pin| {
        !catalog.pinned(pin).iter().any(|backup| catalog.is_intact(backup))
            && !catalog.undescribed.contains(&pin.key)
    };
    let describe = |Pin { name, key, .. }: &Pin| {
        format!(
            "the pin {name} keeps nothing, since {key} is gone or damaged; put that back from a \
             copy, or run `archiver unpin {name}`"
        )
    };
    catalog.pins.all.iter().filter(is_lost).map(describe).collect()
}
