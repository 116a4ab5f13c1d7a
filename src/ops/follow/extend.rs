//! Appends chunks to a window until it holds a manifest's commit.

use anyhow::Result;
use futures::TryStreamExt;

use super::{
    copy::{Copier, Draft},
    end::OpenWindow,
    gap::GapReason,
};
use crate::{
    archive::encryption::Recipients,
    pipeline::blocking,
    primary::{Primary, manifest::Manifest},
    secondary::{
        Secondary,
        wal::{chain::Chain, chunk::Chunk},
    },
    time::Time,
};

#[derive(PartialEq)]
pub(super) enum Extension {
    Reached,
    /// The primary's WAL does not continue the window.
    Gap(GapReason),
    /// The writer compacted, or another follower was faster.
    Stale,
}

pub(super) struct Extender<'a> {
    primary: &'a Primary,
    secondary: &'a Secondary,
    recipients: &'a Recipients,
    window: &'a mut OpenWindow,
    /// How many chunks it has written, and their size.
    pub chunks: u64,
    pub bytes: u64,
}

impl<'a> Extender<'a> {
    pub fn new(
        primary: &'a Primary,
        secondary: &'a Secondary,
        recipients: &'a Recipients,
        window: &'a mut OpenWindow,
    ) -> Self {
        Self { primary, secondary, recipients, window, chunks: 0, bytes: 0 }
    }

    pub async fn reach(&mut self, manifest: &Manifest) -> Result<Extension> {
        if self.window.last.reached.as_ref().is_some_and(|it| it.id() == manifest.commit.id()) {
            return Ok(Extension::Reached);
        }
        match self.copy(manifest, self.secondary.clock.now()).await {
            Ok(extension) => Ok(extension),
            Err(error) => match error.downcast::<GapReason>() {
                Ok(reason) => Ok(Extension::Gap(reason)),
                Err(error) => {
                    self.primary.ignore_if_stale(manifest, error).await.map(|()| Extension::Stale)
                }
            },
        }
    }

    /// A gap ends it as an error, a [`GapReason`].
    async fn copy(&mut self, manifest: &Manifest, observed_at: Time) -> Result<Extension> {
        let mut copier = Copier::new(&self.window.last, manifest)?;
        let mut wal = self.primary.bucket()?.wal_from(manifest, copier.next()).await?;
        while let Some((address, bytes)) = wal.try_next().await? {
            if let Some(draft) = copier.push(address, &bytes)?
                && !self.try_append(draft).await?
            {
                return Ok(Extension::Stale);
            }
        }
        let is_appended = self.try_append(copier.finish(manifest, observed_at)?).await?;
        Ok(if is_appended { Extension::Reached } else { Extension::Stale })
    }

    /// False if another follower has taken the chunk's number.
    async fn try_append(&mut self, Draft { mut header, wal }: Draft) -> Result<bool> {
        (header.number, header.previous) = (self.window.last.number + 1, self.window.hash);
        let recipients = self.recipients.clone();
        let chunk = blocking::run(move |_| Chunk::build(header, &wal, &recipients)).await?;
        let Some(span) = Chain::create(&self.secondary.store, &chunk).await? else {
            return Ok(false);
        };
        self.chunks += 1;
        self.bytes += span.size;
        // The number is also free if its chunk has been packed or pruned. Then there are later ones.
        if Chain::list(&self.secondary.store, span.first).await?.spans != [span] {
            return Ok(false);
        }
        (self.window.last, self.window.hash) = (chunk.header, Some(chunk.hash));
        Ok(true)
    }
}
