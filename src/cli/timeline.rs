//! Draws the windows that can be restored, and the gaps between them.

use crate::{commit::Point, ops::list::ListReport, time::Stamp};

pub(super) fn describe(report: &ListReport) -> Vec<String> {
    if report.windows.is_empty() {
        return Vec::new();
    }
    let point = |edge: char, it: &Point| {
        format!(
            "  {edge} {}  commit {}  LSN {}",
            Stamp::from(it.committed_at),
            it.commit_seq,
            it.lsn
        )
    };
    let mut lines = vec![String::new(), "Archived WAL:".into()];
    let mut gaps = report.gaps.iter();
    for window in &report.windows {
        lines.push(point('┌', &window.from));
        lines.push(format!("  │ any time, LSN or commit of generation {}", window.to.generation));
        lines.push(point('└', &window.to));
        lines.extend(gaps.next().map(|gap| format!("  ╳ gap: {}", gap.reason)));
    }
    lines
}
