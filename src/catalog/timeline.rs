//! The windows of the chain, and the gaps between them.

use anyhow::Result;
use serde::Serialize;

use crate::{
    commit::Point,
    entry::Entry,
    secondary::{
        Secondary,
        index::Index,
        wal::{
            chain::Chain,
            chunk::{Chunk, Header, WindowHeader},
        },
    },
};

/// A run of chunks with no WAL missing.
#[derive(Debug, Clone)]
pub(crate) struct Window {
    pub opening: WindowHeader,
    pub last_chunk: u64,
    /// Its earliest base, once [`Timeline::read`] has looked for one.
    from: Option<Point>,
    pub reached: Option<Point>,
}

impl Window {
    pub fn ending_with(chunk: &Chunk) -> Self {
        let Header { window, number, reached, .. } = chunk.header.clone();
        Self { opening: window, last_chunk: number, from: None, reached }
    }

    /// What is known to be wrong inside it, without reading it.
    pub fn defect(&self, chain: &Chain, index: &Index) -> Option<String> {
        let first = index.wal_floor().map_or(1, |floor| floor.chunk).max(self.opening.first_chunk);
        let marked = index.wal_damage().filter(|chunk| (first..=self.last_chunk).contains(chunk));
        let marked = marked.map(|chunk| format!("`verify` found WAL chunk {chunk} damaged"));
        chain.hole(first, self.last_chunk).or(marked)
    }

    pub fn range(&self) -> Option<Range> {
        Some(Range { from: self.from.clone()?, to: self.reached.clone()? })
    }
}

/// Any time, LSN or commit from one point to the other can be restored.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Range {
    pub from: Point,
    pub to: Point,
}

impl std::fmt::Display for Range {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {} of generation {}", self.from, self.to, self.to.generation)
    }
}

/// Nothing between the two points can be restored, but for backups taken then.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Gap {
    pub from: Point,
    pub to: Point,
    pub reason: String,
}

pub(crate) struct Timeline {
    pub(crate) chain: Chain,
    /// Oldest first.
    pub(crate) windows: Vec<Window>,
    /// What shows without reading every chunk, which only `verify` does.
    pub problems: Vec<String>,
}

impl Timeline {
    /// Reads the last chunk of each window, which tells where the one before ends.
    pub async fn read(secondary: &Secondary, index: &Index) -> Result<Self> {
        let floor = index.wal_floor().map_or(1, |floor| floor.chunk);
        let chain = Chain::list(&secondary.store, 1).await?;
        let (mut windows, mut problems, mut last) = (Vec::new(), Vec::new(), chain.last());
        while last >= floor
            && let Some(chunk) = chain.latest_sound(floor, last, &mut problems).await?
        {
            last = chunk.header.window.first_chunk - 1;
            let window = Window::ending_with(&chunk);
            let from = window.start(&chain, index).await?;
            let lost = window.candidates(index).into_iter().find(|it| it.is_damaged_in_store());
            let lost = lost.filter(|_| from.is_none());
            problems.extend(lost.map(|base| format!("the WAL's base, {base}, is damaged")));
            problems.extend(window.defect(&chain, index));
            windows.push(Window { from: from.map(Entry::point), ..window });
        }
        windows.reverse();
        Ok(Self { chain, windows, problems })
    }

    /// Whether a window has another commit under the number of `backup`'s, as after a rollback.
    pub async fn contradicts(&self, index: &Index, backup: &Entry) -> Result<bool> {
        for window in &self.windows {
            let holds = window.range().is_some_and(|Range { from, to }| {
                to.generation == backup.generation()
                    && (from.commit_seq..=to.commit_seq).contains(&backup.commit_seq)
            });
            if holds && window.has_commit_of(&self.chain, index, backup).await? == Some(false) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn is_empty(&self) -> bool {
        self.chain.spans.is_empty()
    }

    pub fn ranges(&self) -> Vec<Range> {
        self.windows.iter().filter_map(Window::range).collect()
    }

    /// One for each pair of neighbouring [`Self::ranges`].
    pub fn gaps(&self) -> Vec<Gap> {
        let shown: Vec<_> = self.windows.iter().filter_map(|it| Some((it, it.range()?))).collect();
        let gap = |pair: &[(&Window, Range)]| Gap {
            from: pair[0].1.to.clone(),
            to: pair[1].1.from.clone(),
            reason: pair[1].0.opening.gap.clone().unwrap_or_default(),
        };
        shown.windows(2).map(gap).collect()
    }
}

/// The last commit whose WAL is archived. `None` if the WAL is not followed.
pub(crate) async fn head(secondary: &Secondary) -> Result<Option<Point>> {
    let chain = Chain::list(&secondary.store, 1).await?;
    let tip = chain.latest_sound(1, chain.last(), &mut Vec::new()).await?;
    Ok(tip.and_then(|chunk| chunk.header.reached))
}
