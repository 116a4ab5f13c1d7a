//! CPU and file work beside the async runtime.
//!
//! Every operation is cancelled by dropping its future. Its blocking work then fails at the next
//! [`Worker::wait`] and unwinds, and what must be undone in a store is handed to [`clean_up`].
//! A process calls [`wait_for_all`] before it exits.

use std::{sync::LazyLock, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use tokio::runtime::Handle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::chunks::Chunks;

static BACKGROUND_TASKS: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// Lets blocking work wait for the network, for as long as its result is wanted.
#[derive(Clone)]
pub(crate) struct Worker {
    runtime: Handle,
    cancelled: CancellationToken,
}

impl Worker {
    pub fn wait<T>(&self, future: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(self.cancelled.run_until_cancelled(future)).context("interrupted")?
    }

    /// Fails once the work is no longer wanted.
    pub fn check(&self) -> Result<()> {
        self.wait(async { Ok(()) })
    }

    pub fn chunks(&self, mut stream: BoxStream<'static, Result<Bytes>>) -> Chunks {
        let worker = self.clone();
        Box::new(std::iter::from_fn(move || {
            worker.wait(async { stream.next().await.transpose() }).transpose()
        }))
    }
}

/// Runs `work` on a blocking thread.
pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce(Worker) -> Result<T> + Send + 'static,
) -> Result<T> {
    let cancelled = CancellationToken::new();
    let _cancel_on_drop = cancelled.clone().drop_guard();
    let runtime = Handle::current();
    let span = tracing::Span::current();
    BACKGROUND_TASKS
        .spawn_blocking(move || span.in_scope(|| work(Worker { runtime, cancelled })))
        .await
        .context("a worker thread failed")?
}

/// Finishes `future` in the background. For destructors, which cannot wait.
pub(crate) fn clean_up(runtime: &Handle, future: impl Future<Output = ()> + Send + 'static) {
    BACKGROUND_TASKS.spawn_on(future, runtime);
}

/// Waits for abandoned work to unwind and clean up, for at most `limit`.
pub(crate) async fn wait_for_all(limit: Duration) {
    BACKGROUND_TASKS.close();
    if tokio::time::timeout(limit, BACKGROUND_TASKS.wait()).await.is_err() {
        tracing::warn!("gave up waiting for clean-up; a later run clears what is left");
    }
}
