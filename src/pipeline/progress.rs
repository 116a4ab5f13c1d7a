//! Progress reports from a long transfer.

use std::{fmt, sync::Arc};

use super::chunks::Chunks;

/// A callback for the bytes read so far and their total. The default reports nothing.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<dyn Fn(u64, u64) + Send + Sync>>);

impl Progress {
    /// Calls `report(done, total)` from a worker thread. A retry starts again from zero.
    pub fn new(report: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(report)))
    }

    pub(crate) fn report(&self, done: u64, total: u64) {
        self.0.iter().for_each(|report| report(done, total));
    }

    pub(crate) fn track(&self, chunks: Chunks, total: u64) -> Chunks {
        let Some(report) = self.0.clone() else { return chunks };
        let mut done = 0;
        Box::new(chunks.inspect(move |chunk| {
            done += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
            report(done, total);
        }))
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Progress")
    }
}
