//! Keeps the process from holding memory that a run is done with.
#![allow(unsafe_code)]

/// One heap for all threads, since buffers pass between them. The thresholds are fixed, or glibc
/// would raise them after a large run, and keep tens of megabytes out of the reach of [`release`].
pub(crate) fn tune() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (parameter, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, 8 << 20),
    ] {
        // SAFETY: `mallopt` takes no pointer, and holds the allocator's own lock.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Returns free heap to the system. A daemon calls it before it waits.
pub(crate) fn release() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` takes no pointer, is thread-safe, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
