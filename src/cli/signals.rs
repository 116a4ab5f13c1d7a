//! The signals that end a command, which must then remove its temporary files.
#![allow(unsafe_code)]

use std::{future, io, mem, ptr};

use tokio::signal::unix::{SignalKind, signal};

/// Listens from now on. The future gives the name of the first signal that comes.
pub(super) fn listen() -> io::Result<impl Future<Output = &'static str>> {
    let mut signals = vec![
        (signal(SignalKind::terminate())?, "SIGTERM"),
        (signal(SignalKind::interrupt())?, "SIGINT"),
    ];
    // A handler would undo `nohup`, which starts a command with SIGHUP ignored.
    for (kind, name) in [(SignalKind::hangup(), "SIGHUP"), (SignalKind::quit(), "SIGQUIT")] {
        if !is_ignored(kind) {
            signals.push((signal(kind)?, name));
        }
    }
    Ok(future::poll_fn(move |context| {
        let mut polls = signals.iter_mut().map(|(it, name)| it.poll_recv(context).map(|_| *name));
        polls.find(|it| it.is_ready()).unwrap_or(std::task::Poll::Pending)
    }))
}

fn is_ignored(kind: SignalKind) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(kind.as_raw_value(), ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
