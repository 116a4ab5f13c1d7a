//! Pins: one small object for each backup that is kept whatever the policy.
//!
//! The objects are the only record, so a pin and an unpin both outlive a lost index. A pin is
//! written first, and then the index is changed by compare-and-swap while it still lists the backup.
//! Whoever deletes reads the index, then the pins, and then swaps. So either the deleter sees the
//! pin, or its swap is refused, or the pin finds the tombstone and fails.

use std::{fmt, str::FromStr};

use anyhow::{Result, bail};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{
    Secondary,
    index::{Copied, Index},
};
use crate::{
    commit::CommitId,
    entry::Entry,
    error::{self, ErrorKind, damaged},
    store::{Condition, Meta, StoreErrorKind},
    text,
    time::{Stamp, Time},
};

const DIR: &str = "backups/pins/";
const SUFFIX: &str = ".pin";
const MAX_NAME_BYTES: usize = 100;
const MAX_BYTES: u64 = 1 << 20;
const MAX_ATTEMPTS: u32 = 5;
const IN_FLIGHT: usize = 16;

/// A name that is safe in a key on every store.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PinName(String);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pin {
    pub name: PinName,
    pub key: String,
    pub generation: String,
    pub commit_seq: u64,
    pub committed_at: Stamp,
    pub pinned_at: Stamp,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Pins {
    /// By name.
    pub all: Vec<Pin>,
    /// What is wrong with each pin that cannot be read. It may be of any backup.
    pub broken: Vec<String>,
}

pub(crate) enum Pinning {
    Created(Pin),
    /// That commit had this pin already.
    Unchanged(Pin),
    /// Another commit has the name.
    NameTaken(Pin),
    /// The index no longer lists the backup.
    BackupGone,
}

impl Pin {
    pub fn new(name: PinName, backup: &Entry, at: Time) -> Self {
        Self {
            name,
            key: backup.key.clone(),
            generation: backup.generation().into(),
            commit_seq: backup.commit_seq,
            committed_at: backup.committed_at.clone(),
            pinned_at: at.into(),
        }
    }

    fn commit_id(&self) -> CommitId<'_> {
        (&self.generation, self.commit_seq, self.committed_at.time())
    }

    /// The backups that it keeps, newest first: its own, and if that is not there or not
    /// `is_intact`, the other copies of its commit.
    pub fn backups<'a>(
        &self,
        index: &'a Index,
        is_intact: impl Fn(&Entry) -> bool,
    ) -> Vec<&'a Entry> {
        match index.get(&self.key) {
            Some(own) if is_intact(own) => vec![own],
            _ => {
                let is_held =
                    |it: &&Entry| it.key == self.key || it.commit_id() == self.commit_id();
                index.backups().iter().rev().filter(is_held).collect()
            }
        }
    }

    /// A name for this pin once another has taken its own.
    pub fn dated_name(&self) -> PinName {
        let date = self.pinned_at.time().format("%Y%m%dT%H%M%S%3fZ").to_string();
        let kept = self.name.0.len().min(MAX_NAME_BYTES - date.len() - 1);
        PinName(format!("{}.{date}", &self.name.0[..kept]))
    }
}

impl Pins {
    pub fn get(&self, name: &str) -> Option<&Pin> {
        self.all.iter().find(|pin| pin.name.0 == name)
    }

    /// Fails if a pin cannot be read, since then no backup is known to be free.
    pub fn check(&self) -> Result<()> {
        self.broken.first().map_or(Ok(()), |why| Err(damaged!("nothing was deleted, since {why}")))
    }
}

impl Copied {
    pub fn has_pin(&self, pin: &Pin) -> bool {
        self.pins.get(pin.name.as_str()) == Some(&pin.pinned_at)
    }
}

impl PinName {
    pub fn key(&self) -> String {
        format!("{DIR}{self}{SUFFIX}")
    }

    fn of_key(key: &str) -> Option<Self> {
        key.strip_prefix(DIR)?.strip_suffix(SUFFIX)?.parse().ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PinName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_valid = name.len() <= MAX_NAME_BYTES
            && name.starts_with(|it: char| it.is_ascii_alphanumeric())
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
        is_valid.then(|| Self(name.into())).ok_or_else(|| {
            format!(
                "a pin's name starts with a letter or digit, and has up to {MAX_NAME_BYTES} of \
                 a-z, A-Z, 0-9, '-', '_' and '.'"
            )
        })
    }
}

impl TryFrom<String> for PinName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl fmt::Display for PinName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Secondary {
    /// Stores `pin`. Once this returns it, no prune deletes its backup.
    pub(crate) async fn pin(&self, pin: Pin) -> Result<Pinning> {
        let (pin, is_new) = match self.create_pin(&pin).await? {
            None => (pin, true),
            Some(old) if old.key == pin.key || old.commit_id() == pin.commit_id() => (old, false),
            Some(old) => return Ok(Pinning::NameTaken(old)),
        };
        let pinned = &pin;
        let confirm = |mut index: Index| async move {
            let is_listed = !pinned.backups(&index, |_| true).is_empty();
            if is_listed {
                index.count_pin();
            }
            Ok((index, is_listed))
        };
        let (index, is_listed) = self.update_index(self.read_index().await?, confirm).await?;
        if is_listed {
            return Ok(if is_new { Pinning::Created(pin) } else { Pinning::Unchanged(pin) });
        }
        // Without a tombstone the index was lost, and the backup may be there still.
        if is_new && index.tombstoned().contains(pin.key.as_str()) {
            self.delete_pin(&pin.name).await?;
        }
        Ok(Pinning::BackupGone)
    }

    /// Returns the pin that has the name already, if one does.
    async fn create_pin(&self, pin: &Pin) -> Result<Option<Pin>> {
        let body = bytes::Bytes::from(serde_json::to_vec_pretty(pin)?);
        for _ in 0..MAX_ATTEMPTS {
            if self.store.put(&pin.name.key(), body.clone(), Condition::Absent).await? {
                return Ok(None);
            }
            if let Some(old) = self.read_pin(&pin.name).await? {
                return Ok(Some(old));
            }
        }
        bail!("the pin {} is being set and removed by others; try again", pin.name)
    }

    pub(crate) async fn delete_pin(&self, name: &PinName) -> Result<()> {
        self.store.delete(&name.key()).await
    }

    pub(crate) async fn has_pin(&self, name: &PinName) -> Result<bool> {
        Ok(self.store.head(&name.key()).await?.is_some())
    }

    async fn read_pin(&self, name: &PinName) -> Result<Option<Pin>> {
        let parsed = match self.store.get(&name.key(), MAX_BYTES).await {
            Ok(None) => return Ok(None),
            Ok(Some(object)) => text::parse_json::<Pin>(&object.bytes),
            Err(error)
                if error::kind(&error) == ErrorKind::Damaged
                    || StoreErrorKind::of(&error) == Some(StoreErrorKind::Frozen) =>
            {
                Err(error.to_string())
            }
            Err(error) => return Err(error),
        };
        let pin = parsed.map_err(|why| {
            let url = self.store.url(&name.key());
            damaged!("the pin {url} is broken: {why}; `archiver unpin {name}` it, and pin again")
        })?;
        Ok(Some(Pin { name: name.clone(), ..pin }))
    }

    /// The pins that there are now.
    pub(crate) async fn list_pins(&self) -> Result<Pins> {
        self.read_pins(&self.store.list(DIR, None).await?.objects).await
    }

    /// The pins among `objects`.
    pub(crate) async fn read_pins<'a>(
        &self,
        objects: impl IntoIterator<Item = &'a Meta>,
    ) -> Result<Pins> {
        let names: Vec<_> = objects.into_iter().filter_map(|it| PinName::of_key(&it.key)).collect();
        let read = |name: PinName| async move {
            match self.read_pin(&name).await {
                Err(error) if error::kind(&error) == ErrorKind::Damaged => {
                    Ok(Err(error.to_string()))
                }
                read => read.map(Ok),
            }
        };
        let (mut reads, mut pins) =
            (stream::iter(names).map(read).buffered(IN_FLIGHT), Pins::default());
        while let Some(read) = reads.try_next().await? {
            match read {
                Ok(pin) => pins.all.extend(pin),
                Err(why) => pins.broken.push(why),
            }
        }
        Ok(pins)
    }
}
