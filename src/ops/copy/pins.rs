//! Gives the target each of the source's pins, once. An unpin is a deletion, and is not carried over.

use anyhow::Result;

use super::{Copier, CopyReport, Step, twins::Twins};
use crate::{
    ops::pin::name_taken,
    secondary::{
        index::Index,
        pins::{Pin, Pinning},
    },
};

impl Copier<'_> {
    /// `index` is the target's, with the copies listed.
    pub(super) async fn copy_pins(
        &self,
        pins: &[&Pin],
        index: &Index,
        report: &mut CopyReport,
    ) -> Result<Step> {
        let (source, twins) = (&self.source.catalog, Twins::among(index.backups()));
        let mut given = Vec::new();
        for pin in pins {
            let twin = source.pinned(pin).into_iter().find_map(|it| twins.of(it));
            // The source may have lost the backup since it was copied.
            let Some(twin) = twin.or_else(|| pin.backups(index, |_| false).first().copied()) else {
                report.warnings.push(format!("the pin {} lacks its backup in the copy", pin.name));
                continue;
            };
            if self.set_pin(Pin::new(pin.name.clone(), twin, pin.pinned_at.time()), report).await?
                == Step::Stale
            {
                return Ok(Step::Stale);
            }
            given.push(*pin);
        }
        if !given.is_empty() {
            let (target, given) = (self.target.secondary, &given);
            let record = |mut index: Index| async move {
                let mut copied = index.copied().clone();
                let is_given = |pin: &&Pin| copied.has_pin(pin) || given.contains(pin);
                let pins = source.pins.all.iter().filter(is_given);
                let pins = pins.map(|it| (it.name.to_string(), it.pinned_at.clone())).collect();
                copied.pins = pins;
                index.set_copied(copied);
                Ok((index, ()))
            };
            target.update_index(target.read_index().await?, record).await?;
        }
        Ok(Step::Done)
    }

    /// Of two pins with one name the later one gets it, and the other stays under a dated name.
    async fn set_pin(&self, pin: Pin, report: &mut CopyReport) -> Result<Step> {
        let target = self.target.secondary;
        let dated = |pin: &Pin| Pin { name: pin.dated_name(), ..pin.clone() };
        let pinning = match target.pin(pin.clone()).await? {
            Pinning::NameTaken(other) if other.pinned_at.time() < pin.pinned_at.time() => {
                if let Pinning::NameTaken(other) = target.pin(dated(&other)).await? {
                    return Err(name_taken(target, &other));
                }
                tracing::info!("the copy's earlier pin {} is now {}", pin.name, other.dated_name());
                target.delete_pin(&pin.name).await?;
                target.pin(pin).await?
            }
            Pinning::NameTaken(_) => target.pin(dated(&pin)).await?,
            pinning => pinning,
        };
        match pinning {
            Pinning::Created(pin) => report.pins.push(pin.name),
            Pinning::Unchanged(_) => {}
            Pinning::NameTaken(_) | Pinning::BackupGone => return Ok(Step::Stale),
        }
        Ok(Step::Done)
    }
}
