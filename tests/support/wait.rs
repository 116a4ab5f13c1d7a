//! Waiting for conditions, with a deadline that only a hang can reach.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

const DEADLINE: Duration = Duration::from_secs(300);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs a future on a runtime that all tests of the process share.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

/// Holds a proxy's requests at a chosen point while the test changes the stores.
#[derive(Clone, Default)]
pub struct Gate {
    reached: Arc<AtomicBool>,
    opened: Arc<AtomicBool>,
}

impl Gate {
    /// Blocks until the gate is open.
    pub fn pass(&self) {
        self.reached.store(true, SeqCst);
        wait_until("the gate opens", || self.opened.load(SeqCst));
    }

    #[track_caller]
    pub fn wait_until_reached(&self) {
        wait_until("a request reaches the gate", || self.reached.load(SeqCst));
    }

    pub fn open(&self) {
        self.opened.store(true, SeqCst);
    }
}
