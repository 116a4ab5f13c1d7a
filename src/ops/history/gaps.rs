//! The stretches in which commits were made whose WAL is not archived. Pure.

use serde::Serialize;

use crate::{
    catalog::{Catalog, target::Target, window::Range},
    commit::Point,
    entry::Entry,
};

const NOT_FOLLOWED: &str = "no WAL was archived";
const BEFORE_WAL: &str = "the archived WAL starts later";

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Gap {
    /// The states on either side.
    pub from: Point,
    pub to: Point,
    /// That of `to`.
    pub commit_seq: u64,
    pub reason: String,
    /// The command that takes back all of the gap, if one state led to the other and both can be
    /// restored.
    pub undo: Option<String>,
    /// False for a datadir, whose commit numbers are places in its WAL.
    #[serde(skip)]
    pub counts_commits: bool,
    /// How many windows lie before it.
    #[serde(skip)]
    pub(super) after_windows: usize,
}

impl Gap {
    pub(super) fn new(from: Point, to: Point, reason: String, after_windows: usize) -> Self {
        Self {
            commit_seq: to.commit_seq,
            from,
            to,
            reason,
            undo: None,
            counts_commits: true,
            after_windows,
        }
    }

    /// False where the primary was rolled back, or replaced by another database.
    pub fn goes_forward(&self) -> bool {
        self.from.succession(&self.to).is_some_and(|order| order.is_lt())
    }
}

/// The gaps before, between and after the `windows`. Each comes with why it began where it did.
/// Backups divide a gap, since each of them is a state that `undo` can compare.
pub(super) fn find(
    catalog: &Catalog,
    target: &Target,
    windows: &[(Range, Option<String>)],
) -> Vec<Gap> {
    let is_usable = |it: &&Entry| target.allows(it.generation()) && catalog.is_intact(it);
    let mut backups: Vec<_> = catalog.backups().iter().filter(is_usable).collect();
    backups.sort_by_key(|backup| (backup.committed_at(), backup.commit_seq));
    let after = |point: &Point| {
        backups[backups.partition_point(|it| it.committed_at() <= point.committed_at)..].iter()
    };

    let mut gaps = Vec::new();
    let mut add = |mut points: Vec<Point>, reason: &str, after_windows| {
        points.dedup_by(|a, b| a.id() == b.id());
        let gap =
            |it: &[Point]| Gap::new(it[0].clone(), it[1].clone(), reason.into(), after_windows);
        gaps.extend(points.windows(2).map(gap));
    };
    if let Some((Range { from: start, .. }, _)) = windows.first() {
        let earlier = backups.iter().take_while(|it| it.committed_at() < start.committed_at);
        let points = earlier.map(|it| it.point()).chain([start.clone()]);
        add(points.collect(), BEFORE_WAL, 0);
    }
    for (at, pair) in windows.windows(2).enumerate() {
        let ((Range { to: end, .. }, _), (Range { from: start, .. }, reason)) =
            (&pair[0], &pair[1]);
        let between = after(end).take_while(|it| it.committed_at() < start.committed_at);
        // One that is ahead of its commit is neither that state nor the next.
        let exact = between.filter(|it| !it.is_ahead_of_commit()).map(|it| it.point());
        let points = [end.clone()].into_iter().chain(exact).chain([start.clone()]);
        add(points.collect(), reason.as_deref().unwrap_or(NOT_FOLLOWED), at + 1);
    }
    let last = match windows.last() {
        Some((range, _)) => {
            [range.to.clone()].into_iter().chain(after(&range.to).map(|it| it.point())).collect()
        }
        None => backups.iter().map(|backup| backup.point()).collect(),
    };
    add(last, NOT_FOLLOWED, windows.len());
    for gap in &mut gaps {
        gap.counts_commits =
            catalog.backups_of(&gap.to.generation).next().is_none_or(|it| it.source.is_none());
    }
    gaps
}
