//! Makes a secondary of a chain whose numbers a later one has taken.
//!
//! It lies below `wal/`, where no listing of the chain, prune or search for a fleet's databases looks.

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{IN_FLIGHT, Trust, archive_key, repair, versions::Original};
use crate::{
    catalog::{
        load::{Objects, Scope},
        window::{Range, Window},
    },
    entry::Entry,
    hint::Hint,
    secondary::{Secondary, index::Index, wal::chain::Chain},
    store::ObjectHistory,
    time::Time,
};

#[derive(Debug, Serialize)]
pub(crate) struct EarlierWal {
    /// The secondary that holds it.
    pub url: String,
    /// How many WAL objects it has.
    pub objects: usize,
    /// What can be restored from it. A dry run does not know.
    pub windows: Vec<Range>,
    pub hints: Vec<Hint>,
}

pub(super) struct Plan<'a> {
    /// Where `target` is in the secondary.
    dir: String,
    target: Secondary,
    wal: Vec<Original<'a>>,
}

impl<'a> Plan<'a> {
    /// `None` if there is no WAL to keep.
    pub fn new(
        secondary: &Secondary,
        ended_at: Time,
        wal: Vec<Original<'a>>,
    ) -> Result<Option<Self>> {
        let dir = format!("wal/before-{}", ended_at.format("%Y-%m-%dT%H-%M-%S-%3fZ"));
        let target = secondary.child(&dir)?;
        Ok((!wal.is_empty()).then_some(Self { dir, target, wal }))
    }

    pub fn describe(&self) -> EarlierWal {
        let hint = Hint::new("To see what it restores", &self.target.command("list"));
        let (url, objects) = (self.target.store.url(""), self.wal.len());
        EarlierWal { url, objects, windows: Vec::new(), hints: vec![hint] }
    }

    /// Copies the WAL, and those of the `listed` backups that it is laid over.
    pub async fn carry_out(
        &self,
        secondary: &Secondary,
        listed: &[Entry],
        histories: &[ObjectHistory],
    ) -> Result<EarlierWal> {
        self.copy(secondary, &self.wal).await?;
        let index = Index::default().relist(listed)?;
        let mut objects = Objects::list(secondary, &index).await?;
        objects.chain = Chain::list(&self.target.store, 1).await?;
        let catalog = objects.catalog(index, Scope::AllWindows, secondary.clock.now()).await?;
        let bases: Vec<_> = catalog.windows.iter().flat_map(|window| &window.bases).collect();
        let is_base =
            |it: &&ObjectHistory| bases.iter().any(|base| base.backup.key == archive_key(&it.key));
        let archives = histories.iter().filter(is_base).filter_map(Original::oldest);
        self.copy(secondary, &Vec::from_iter(archives)).await?;
        repair(&self.target, false, Trust::Entries).await?;
        let windows = catalog.windows.iter().filter_map(Window::range).collect();
        Ok(EarlierWal { windows, ..self.describe() })
    }

    async fn copy(&self, secondary: &Secondary, objects: &[Original<'_>]) -> Result<()> {
        let copies: Vec<_> = objects.iter().map(|it| self.copy_object(secondary, it)).collect();
        stream::iter(copies).buffered(IN_FLIGHT).try_collect().await
    }

    async fn copy_object(&self, secondary: &Secondary, object: &Original<'_>) -> Result<()> {
        let (store, key) = (&secondary.store, format!("{}/{}", self.dir, object.key()));
        if store.head(&key).await?.is_some() {
            return Ok(());
        }
        store.copy_version(object.history, object.version, &key).await.with_context(|| {
            format!(
                "the backups are back, but not the WAL from before the attack; to finish that, copy \
                 version {} of {} to {} with the provider's tools, and run this again",
                object.version.version_id,
                store.url(object.key()),
                store.url(&key)
            )
        })
    }
}
