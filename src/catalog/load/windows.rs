//! Finds the windows from the end of the chain back. The last chunk of each tells where the one
//! before it ends, so the chunks in between are not read.

use anyhow::Result;

use super::{Scope, bases::BaseFinder};
use crate::{
    catalog::{Catalog, LostTail, window::Window},
    postgres::lsn::Lsn,
    secondary::{
        index::WalRange,
        wal::{
            chain::{Chain, ChunkReader, Hole},
            header::Header,
        },
    },
};

/// Fills in the catalog's windows, and what is wrong with them.
pub(super) async fn read(chain: &Chain, catalog: &mut Catalog, scope: Scope<'_>) -> Result<()> {
    let marked = catalog.index.wal_damage();
    let mut walk = Walk { reader: ChunkReader::new(chain), marked, problems: Vec::new() };
    let (finder, mut windows) = (BaseFinder::new(catalog, scope), Vec::<Window>::new());
    let (has_floor, mut tails) = (catalog.index.wal_floor().is_some(), Vec::new());
    'ranges: for kept in catalog.index.wal_ranges().into_iter().rev() {
        let mut last = kept.last_chunk.min(chain.last());
        if has_floor && chain.spans_in(kept.first_chunk, kept.last_chunk).is_empty() {
            let last_chunk = last.max(kept.first_chunk);
            let problem = Hole { first: kept.first_chunk, last: last_chunk }.to_string();
            walk.problems.push(problem.clone());
            tails.push(LostTail { generation: None, last_chunk, written_by: None, problem });
        }
        loop {
            let known_problems = walk.problems.len();
            let end = walk.last_sound_chunk(kept.first_chunk, last).await?;
            if let Some(problem) = walk.problems.get(known_problems) {
                let lost = (end.as_ref(), last, problem.clone());
                tails.extend(lost_tail(lost, windows.last(), chain));
            }
            let Some(end) = end else { break };
            let mut window = walk.window_ending_with(end, kept).await?;
            walk.problems.extend(finder.find(&mut walk.reader, &mut window).await?);
            last = window.chunks.first_chunk - 1;
            windows.push(window);
            if matches!(scope, Scope::LastWindow) {
                break 'ranges;
            }
        }
    }
    windows.reverse();
    walk.problems.dedup();
    (catalog.windows, catalog.problems, catalog.lost_tails) = (windows, walk.problems, tails);
    Ok(())
}

/// The chunks from `end` to `last` that cannot be read, unless all are of the `next` window.
fn lost_tail(
    (end, last, problem): (Option<&Header>, u64, String),
    next: Option<&Window>,
    chain: &Chain,
) -> Option<LostTail> {
    let last_chunk = next.map_or(last, |next| last.min(next.header.first_chunk.saturating_sub(1)));
    (end.map_or(0, |end| end.number) < last_chunk).then(|| LostTail {
        generation: end.map(|end| end.window.generation.clone()),
        last_chunk,
        written_by: next.and_then(|next| next.observed_at).or(chain.last_modified),
        problem,
    })
}

struct Walk<'a> {
    reader: ChunkReader<'a>,
    /// The chunk that `verify` found damaged.
    marked: Option<u64>,
    problems: Vec<String>,
}

impl Walk<'_> {
    /// The last chunk from `first` to `last` that can be used. Those after it are problems.
    async fn last_sound_chunk(&mut self, first: u64, mut last: u64) -> Result<Option<Header>> {
        while let Some(span) = self.reader.chain.spans_in(first, last).last() {
            if span.last < last {
                self.problems.push(Hole { first: span.last + 1, last }.to_string());
                last = span.last;
            }
            match self.reader.get_linked(last).await? {
                _ if self.marked == Some(last) => self.problems.push(marked_damaged(last)),
                Ok(chunk) => return Ok(Some(chunk.header)),
                Err(problem) => self.problems.push(problem),
            }
            last -= 1;
        }
        Ok(None)
    }

    /// The window back to its first chunk, to where it is pruned, or to a chunk that is lost.
    async fn window_ending_with(&mut self, end: Header, kept: WalRange) -> Result<Window> {
        let (window, last_chunk) = (end.window.first_chunk, end.number);
        let mut chunks = match kept.window == window {
            true => WalRange { last_chunk, ..kept },
            false => {
                let first_chunk = window.max(kept.first_chunk);
                WalRange { window, lsn: end.window.start_lsn, first_chunk, last_chunk }
            }
        };
        let lost = self.last_lost_chunk(chunks);
        if let Some((number, problem)) = &lost {
            self.problems.push(problem.clone());
            chunks.first_chunk = number + 1;
            chunks.lsn = chunks.lsn.max(self.first_lsn(chunks).await?);
        }
        Ok(Window {
            chunks,
            broken_before: lost.map(|(_, problem)| problem),
            observed_at: end.observed_at.as_ref().map(|at| at.time()),
            encryptions: end.encryptions(),
            reached: end.reached,
            header: end.window,
            ranked_at: None,
            bases: Vec::new(),
            contradicted: Vec::new(),
        })
    }

    fn last_lost_chunk(&self, chunks: WalRange) -> Option<(u64, String)> {
        let hole = self.reader.chain.last_hole(chunks.first_chunk, chunks.last_chunk);
        let marked = self.marked.filter(|it| (chunks.first_chunk..chunks.last_chunk).contains(it));
        let marked = marked.map(|number| (number, marked_damaged(number)));
        hole.map(|hole| (hole.last, hole.to_string())).max(marked)
    }

    /// Where the first of `chunks` that can be read starts.
    async fn first_lsn(&mut self, chunks: WalRange) -> Result<Lsn> {
        for number in chunks.first_chunk..=chunks.last_chunk {
            if let Ok(chunk) = self.reader.get(number).await? {
                return Ok(chunk.header.start_lsn);
            }
        }
        Ok(Lsn::MAX)
    }
}

fn marked_damaged(number: u64) -> String {
    format!("`verify` found WAL chunk {number} damaged")
}

/// What an index that has no record of pruned WAL must have said: the ranges that were kept, the
/// last of which is open. `None` if nothing was pruned.
///
/// A prune leaves holes only at the start, and after an earlier generation's last commit. Any other
/// hole is damage, and stays inside a range to be reported.
pub(crate) async fn infer_pruned_wal(chain: &Chain) -> Result<Option<Vec<WalRange>>> {
    let mut reader = ChunkReader::new(chain);
    let (mut ranges, mut generation) = (Vec::<WalRange>::new(), None);
    for run in chain.spans.chunk_by(|before, span| before.last + 1 == span.first) {
        let (first_chunk, last_chunk) = (run[0].first, run[run.len() - 1].last);
        let header = reader.get(first_chunk).await?.ok().map(|chunk| chunk.header);
        match header.filter(|it| generation.as_ref() != Some(&it.window.generation)) {
            Some(Header { window, start_lsn: lsn, .. }) => {
                ranges.push(WalRange { window: window.first_chunk, lsn, first_chunk, last_chunk });
                generation = Some(window.generation);
            }
            None => match ranges.last_mut() {
                Some(range) => range.last_chunk = last_chunk,
                None => return Ok(None),
            },
        }
    }
    Ok(ranges.last().is_some_and(|last| last.first_chunk > 1).then_some(ranges))
}
