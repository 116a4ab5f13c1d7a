//! Reads a secondary into a [`Catalog`]: the index, one listing of each directory, and a few chunk
//! headers for each window. It reads no archive.

mod bases;
mod windows;

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

pub(crate) use self::windows::infer_pruned_wal;
use super::{
    Catalog, infer,
    target::{Select, Target},
};
use crate::{
    commit::Point,
    entry::{Encryption, Entry},
    secondary::{
        Secondary,
        index::Index,
        inventory::{Inventory, Orphans},
        keys,
        wal::chain::Chain,
    },
    time::Time,
};

const MAX_REREADS: usize = 3;

/// How much of the chain is read. Confirming a backup as a base takes a search through the chain,
/// so that is done only for the bases that the caller can need.
#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    /// The last window, and its first base.
    LastWindow,
    /// Every window, and its first base.
    AllWindows,
    /// Also each window's last base for this target.
    Restore(&'a Target),
    /// Also each window's last base that had been stored by this time.
    StoredBy(Time),
}

impl Scope<'_> {
    /// Each pin costs a request.
    fn wants_pins(self) -> bool {
        match self {
            Self::LastWindow => false,
            Self::AllWindows | Self::StoredBy(_) => true,
            Self::Restore(target) => matches!(target.select, Select::Pin(_)),
        }
    }

    fn wants_base(self, backup: &Entry, from: &Point) -> bool {
        match self {
            Self::LastWindow | Self::AllWindows => false,
            Self::Restore(target) => target.fits_base(backup, from),
            Self::StoredBy(time) => from.committed_at.max(backup.created_at()) <= time,
        }
    }
}

/// The objects in a secondary, listed just after its index was read.
pub(crate) struct Objects {
    pub inventory: Inventory,
    pub orphans: Orphans,
    pub chain: Chain,
    defects: BTreeMap<String, String>,
}

pub(crate) async fn load(secondary: &Secondary, scope: Scope<'_>) -> Result<(Catalog, Objects)> {
    load_with(secondary, secondary.read_index().await?, scope).await
}

/// [`load`] for an index that has just been read.
pub(crate) async fn load_with(
    secondary: &Secondary,
    mut index: Index,
    scope: Scope<'_>,
) -> Result<(Catalog, Objects)> {
    let mut seen = Vec::new();
    loop {
        let objects = Objects::list(secondary, &index).await?;
        let mut catalog = objects.catalog(index, scope, secondary.clock.now()).await?;
        // A listing can miss what is packed or pruned while it runs, so a problem counts only
        // when a second reading shows it too.
        let problems = (catalog.problems.clone(), catalog.defects.clone());
        if problems == Default::default() || seen.contains(&problems) || seen.len() == MAX_REREADS {
            if scope.wants_pins() {
                catalog.pins = secondary.read_pins(objects.inventory.objects()).await?;
            }
            return Ok((catalog, objects));
        }
        seen.push(problems);
        index = secondary.salvage_index().await?.0;
    }
}

impl Objects {
    pub async fn list(secondary: &Secondary, index: &Index) -> Result<Self> {
        let (inventory, chain) =
            tokio::try_join!(secondary.inventory(keys::DIR), Chain::list(&secondary.store, 1))?;
        if !index.exists() && inventory.archives().next().is_none() {
            secondary.check_place().await?;
        }
        let defects = secondary.defects(index, &inventory).await?;
        let orphans = secondary.orphans(index, &inventory).await?;
        Ok(Self { inventory, orphans, chain, defects })
    }

    /// Those of a secondary that has not been created.
    pub fn none(secondary: &Secondary) -> Self {
        let (inventory, orphans, defects, spans, shadowed) = Default::default();
        let chain = Chain { store: secondary.store.clone(), spans, shadowed, last_modified: None };
        Self { inventory, orphans, chain, defects }
    }

    /// Records that a backup's object has been found damaged.
    pub fn add_defect(&mut self, key: &str, defect: &str) {
        self.defects.insert(key.into(), defect.into());
    }

    /// Adds the archives that `index` lacks to it, and returns their keys.
    pub fn adopt_into(&self, index: &mut Index, now: Time) -> Vec<String> {
        index.adopt(&self.orphans.described, &self.defective_keys(), now)
    }

    pub fn defective_keys(&self) -> HashSet<String> {
        self.defects.keys().cloned().collect()
    }

    pub async fn catalog(&self, mut index: Index, scope: Scope<'_>, now: Time) -> Result<Catalog> {
        let unlisted = self.adopt_into(&mut index, now).into_iter().collect();
        let defects = self.defects.clone();
        let mut catalog = Catalog { index, unlisted, defects, ..Catalog::default() };
        windows::read(&self.chain, &mut catalog, scope).await?;
        let known = catalog.index.known_keys();
        let bare: Vec<_> =
            self.orphans.undescribed.iter().filter(|it| !known.contains(&*it.key)).collect();
        catalog.undescribed = bare.iter().map(|meta| meta.key.clone()).collect();
        catalog.stray = infer::entries(&bare, &[]).into_iter().rfind(|it| continues(it, &catalog));
        Ok(catalog)
    }
}

/// Whether an archive with no entry looks like zeropg's backup of a later commit of the current
/// generation. An upload that was cut short leaves one too, and a low number means a new database.
fn continues(stray: &Entry, catalog: &Catalog) -> bool {
    let last = catalog.current_generation().and_then(|name| catalog.last_commit(name));
    let counts_on = last.is_none_or(|last| {
        last.point.commit_seq < stray.commit_seq && stray.encryption() == Encryption::NONE
    });
    let ends = catalog.windows.iter().filter_map(|window| window.reached.clone());
    let mut commits = catalog.backups().iter().map(Entry::point).chain(ends);
    counts_on && commits.all(|commit| commit.key_order() < stray.point().key_order())
}
