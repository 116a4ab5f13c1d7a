//! Moves bytes between the async runtime and worker threads, through bounded queues.

pub(crate) mod blocking;
pub(crate) mod chunks;
pub(crate) mod progress;
