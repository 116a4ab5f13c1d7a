//! The end of the chain, as the follower last saw it.

use anyhow::Result;

use super::gap::GapReason;
use crate::{
    catalog::{
        Catalog, generation,
        load::{Scope, load},
        window::Window,
    },
    commit::Point,
    entry::{Entry, Sha256},
    ops::{
        alarm::Alarm,
        backup::BackupOptions,
        prune::{PruneOptions, prune},
    },
    primary::{Primary, manifest::Manifest},
    secondary::{
        Secondary,
        wal::{
            chain::{Chain, ChunkReader},
            header::{FirstBase, Header, WindowHeader},
            pack::SMALL_PACK,
        },
    },
    time::Time,
};

pub(super) struct ChainEnd {
    pub tip: Tip,
    pub has_backups: bool,
    /// A change of generation that waits to be accepted.
    pub alarm: Option<Alarm>,
    pub read_at: Time,
    /// The highest number that was taken then.
    number_read: u64,
    /// How many full ranges of chunks there were when this follower last packed.
    packed_ranges: u64,
}

pub(super) enum Tip {
    /// No WAL was ever archived.
    Empty,
    Open(Box<OpenWindow>),
    /// The last window cannot be extended.
    Closed(GapReason),
}

pub(super) struct OpenWindow {
    /// Its last chunk, or for a new window an empty one at its start.
    pub last: Header,
    pub hash: Option<Sha256>,
    pub next: Next,
}

/// What is to be done once the window has reached the primary's commit.
#[derive(Clone, Copy)]
pub(super) enum Next {
    Continue,
    /// The later backups are no bases, and without a later base no WAL could ever be pruned. Or
    /// they are of another generation, and only a backup records that this one is back.
    NewBase,
    /// The recipients have changed, and later restores must not need the old key.
    NewWindow,
}

impl ChainEnd {
    pub async fn read(
        primary: &Primary,
        secondary: &Secondary,
        options: &BackupOptions,
    ) -> Result<Self> {
        primary.check_apart_from(secondary)?;
        secondary.store.create().await?;
        let (catalog, objects) = load(secondary, Scope::LastWindow).await?;
        options.check_encryption(&catalog.index)?;
        relist_lost_bases(secondary, &catalog).await?;
        // Below the floor a chunk would be taken for a pruned one.
        let floor = catalog.index.wal_floor().map_or(0, |floor| floor.chunk);
        let tip = match floor > objects.chain.last() {
            true => Tip::Closed(GapReason::ChainGone),
            false => Tip::of(&catalog, &objects.chain, options).await?,
        };
        let waiting = generation::unaccepted(&catalog.index).filter(|_| !options.auto_accept);
        Ok(Self {
            tip,
            has_backups: !catalog.backups().is_empty(),
            alarm: waiting.map(|(_, mark)| Alarm::replaced(primary, secondary, mark)),
            read_at: secondary.clock.now(),
            number_read: objects.chain.last().max(floor),
            packed_ranges: 0,
        })
    }

    /// The highest number taken.
    pub fn number(&self) -> u64 {
        match &self.tip {
            Tip::Open(window) => window.last.number,
            Tip::Empty | Tip::Closed(_) => self.number_read,
        }
    }

    pub fn reached(&self) -> Option<&Point> {
        let Tip::Open(window) = &self.tip else { return None };
        window.last.reached.as_ref()
    }

    /// Whether there may be a full range of chunks that was not there at the last call.
    pub fn has_new_full_range(&mut self) -> bool {
        let full_ranges = self.number().saturating_sub(1) / SMALL_PACK;
        std::mem::replace(&mut self.packed_ranges, full_ranges) < full_ranges
    }
}

impl Tip {
    async fn of(catalog: &Catalog, chain: &Chain, options: &BackupOptions) -> Result<Self> {
        let last = catalog.windows.last().filter(|it| it.chunks.last_chunk == chain.last());
        let Some(window) = last else {
            let problem = catalog.problems.first().cloned();
            return Ok(problem.map_or(Self::Empty, |it| Self::Closed(GapReason::BrokenChain(it))));
        };
        if window.bases.is_empty() {
            let problem = window.broken_before.clone();
            return Ok(Self::Closed(problem.map_or(GapReason::NoBase, GapReason::BrokenChain)));
        }
        let next = if window.encryptions != [options.encrypt_to.encryption()] {
            Next::NewWindow
        } else if lacks_later_base(catalog, window) || is_replaced(catalog, window) {
            Next::NewBase
        } else {
            Next::Continue
        };
        Ok(match ChunkReader::new(chain).get(chain.last()).await? {
            Ok(chunk) => {
                Self::Open(OpenWindow { last: chunk.header, hash: Some(chunk.hash), next }.into())
            }
            Err(problem) => Self::Closed(GapReason::BrokenChain(problem)),
        })
    }
}

/// An index that was put back may lack the window's base. With no rule, a prune only lists again.
async fn relist_lost_bases(secondary: &Secondary, catalog: &Catalog) -> Result<()> {
    let mut bases = catalog.windows.iter().flat_map(|window| &window.bases);
    if bases.any(|base| catalog.unlisted.contains(&base.backup.key)) {
        prune(secondary, &PruneOptions::default()).await?.check()?;
    }
    Ok(())
}

/// Whether the newest backup cannot serve as a base. zeropg's backups, and those of
/// `--method checkpoint`, have WAL of their own.
fn lacks_later_base(catalog: &Catalog, window: &Window) -> bool {
    let last = |is_base: bool| {
        let backups = catalog.backups_of(window.generation());
        backups.filter(|it| it.is_base() == is_base).map(Entry::committed_at).max()
    };
    last(false) > last(true)
}

fn is_replaced(catalog: &Catalog, window: &Window) -> bool {
    let newest = catalog.backups().iter().rfind(|it| it.has_known_generation());
    newest.is_some_and(|it| it.generation() != window.generation())
}

impl OpenWindow {
    /// A new window from `base` on. `None` if the manifest's WAL cannot be tied to that backup.
    pub fn at(
        base: &Entry,
        manifest: &Manifest,
        first_chunk: u64,
        gap: Option<&GapReason>,
    ) -> Option<Box<Self>> {
        let (layout, flushed) = manifest.layout.zip(manifest.flush_lsn)?;
        let redo = base.start_lsn.filter(|_| base.is_base())?;
        // A segment may end inside a record. These two are always at a record's start. The window
        // must hold the base's last record, or a primary with another history could continue it.
        let start_lsn = match base.last_record {
            Some(last) if flushed < last.end_lsn => flushed,
            None if base.commit_id() != manifest.commit.id() => return None,
            _ => redo,
        };
        let header = WindowHeader {
            first_chunk,
            generation: base.generation().into(),
            start_lsn,
            layout,
            base: FirstBase {
                commit_seq: base.commit_seq,
                committed_at: base.committed_at.clone(),
                last_record: base.last_record,
            },
            gap: gap.map(GapReason::to_string),
        };
        Some(Box::new(Self { last: Header::before(header), hash: None, next: Next::Continue }))
    }
}
