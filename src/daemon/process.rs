//! The two things about child processes that have no safe interface.
#![allow(unsafe_code)]

use std::{io, os::unix::process::CommandExt, process::Command};

use rustix::process::{Pid, WaitOptions, getpid, setsid, waitpid};

/// Starts a process in a session of its own. A Ctrl-C then reaches it only through us, and it can
/// still read the terminal, which a background process group of our session could not.
pub(super) fn spawn_in_new_session(command: &mut Command) -> io::Result<Pid> {
    // SAFETY: `setsid` is one system call, which is allowed between `fork` and `exec`.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
    Ok(Pid::from_child(&command.spawn()?))
}

/// As PID 1, reaps the orphans that have ended.
///
/// It stops at `app`, and at a child in our own session, such as a drill's Node: whoever started
/// those waits for their status.
pub(super) fn reap_orphans(app: Option<Pid>) {
    while getpid().is_init()
        && let Some(child) = peek_ended_child()
        && Some(child) != app
        && !is_in_our_session(child)
        && waitpid(Some(child), WaitOptions::NOHANG).is_ok_and(|status| status.is_some())
    {}
}

fn peek_ended_child() -> Option<Pid> {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: all zeros is a valid `siginfo_t`, whose pid stays 0 unless `waitid` finds a child.
    Pid::from_raw(unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(libc::P_ALL, 0, &raw mut info, flags);
        info.si_pid()
    })
}

/// A session that began outside the container has the id 0, which `rustix` cannot return.
fn is_in_our_session(child: Pid) -> bool {
    // SAFETY: `getsid` takes and returns only numbers.
    unsafe { libc::getsid(child.as_raw_pid()) == libc::getsid(0) }
}
