//! The `archiver` program.

fn main() -> std::process::ExitCode {
    // `deploy/release/build` sets this feature for the program alone, so the library cannot see it.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if cfg!(target_feature = "crt-static") {
        use_built_in_name_services();
    }
    cold_archiver::run_command_line()
}

/// Makes a static glibc ignore `/etc/nsswitch.conf`. It would load the modules named there, which
/// were built for the host's glibc and can crash this one.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn use_built_in_name_services() {
    use std::ffi::{c_char, c_int};

    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
        // SAFETY: Both are C strings, and no other thread exists yet.
        unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
    }
}
