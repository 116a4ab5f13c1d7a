//! The app of `run -- COMMAND`: starts it, passes signals on, and waits for it.
//!
//! It is never killed. An app that is slow to stop may be writing its last commit, and only the
//! supervisor knows how long that may take.

use std::{cell::Cell, ffi::OsString, process::Command, time::Duration};

use anyhow::{Context, Result};
use futures::{
    StreamExt,
    stream::{self, LocalBoxStream},
};
use rustix::process::{
    Pid, Signal, WaitOptions, kill_process, kill_process_group, test_kill_process_group, waitpid,
};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

use super::{
    process::{reap_orphans, spawn_in_new_session},
    signals::{Signals, StopSignal},
};
use crate::error::usage;

/// Besides those that stop the daemon.
const PASSED_ON: [Signal; 5] =
    [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::WINCH];
/// One Ctrl-C arrives once from the terminal, and again from each launcher such as `npx`. Many apps
/// take a second signal for an order to quit without saving.
const ECHO_WINDOW: Duration = Duration::from_secs(1);
/// An orphan can be hidden behind a child that is not ours to reap, and no signal tells of it again.
const REAP_INTERVAL: Duration = Duration::from_secs(5);

/// Secrets that only the daemon needs. An app may log its variables, or put them in a crash report.
const WITHHELD: [&str; 3] = ["ARCHIVER_NOTIFY", "ARCHIVER_HEARTBEAT_URL", "ARCHIVER_IDENTITY"];

/// The app ended with this code, which is the daemon's too.
#[derive(Debug, thiserror::Error)]
#[error("the app ended with exit code {0}")]
pub(crate) struct AppFailed(pub u8);

pub(super) struct App {
    /// Also the id of its process group.
    pid: Pid,
    /// The last signal that asked it to stop, and when that came.
    asked_to_stop: Cell<Option<(StopSignal, Instant)>>,
}

/// The signals that only an app is interested in, and SIGCHLD.
pub(super) struct AppSignals(LocalBoxStream<'static, Signal>);

/// How a signal to stop stands to the one before it.
#[derive(PartialEq)]
pub(super) enum Request {
    First,
    Echo,
    Repeated,
}

impl App {
    pub fn start(program: &OsString, args: &[OsString]) -> Result<(Self, AppSignals)> {
        let mut streams = Vec::new();
        for kind in PASSED_ON.into_iter().chain([Signal::CHILD]) {
            let mut listener = signal(SignalKind::from_raw(kind.as_raw()))?;
            streams.push(stream::poll_fn(move |cx| listener.poll_recv(cx)).map(move |()| kind));
        }
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os() {
            // The settings are read under these spellings too.
            if WITHHELD.contains(&name.to_string_lossy().to_uppercase().replace('-', "_").as_str())
            {
                command.env_remove(name);
            }
        }
        let pid = spawn_in_new_session(command.args(args))
            .map_err(|error| usage!("cannot start the app {}: {error}", program.display()))?;
        // The arguments may hold a secret.
        tracing::info!("started the app {} as process {pid}", program.display());
        let signals = AppSignals(stream::select_all(streams).boxed_local());
        Ok((Self { pid, asked_to_stop: Cell::new(None) }, signals))
    }

    /// Passes signals on until the app has ended, and returns its exit code as a shell would.
    pub async fn wait(&self, stops: &mut Signals, others: &mut AppSignals) -> Result<u8> {
        loop {
            let status = waitpid(Some(self.pid), WaitOptions::NOHANG);
            if let Some((_, status)) = status.context("cannot wait for the app")? {
                self.stop_survivors();
                let by_signal = status.terminating_signal().map(|signal| 128 + signal);
                return Ok(status.exit_status().or(by_signal).unwrap_or(1) as u8);
            }
            reap_orphans(Some(self.pid));
            tokio::select! {
                signal = stops.next() => if self.note(signal) != Request::Echo {
                    self.send(signal.into());
                    tracing::info!("{signal}: waiting for the app to end");
                },
                Some(signal) = others.0.next() => if signal != Signal::CHILD {
                    self.send(signal);
                },
                () = sleep(REAP_INTERVAL) => {}
            }
        }
    }

    pub fn note(&self, signal: StopSignal) -> Request {
        let request = match self.asked_to_stop_at() {
            None => Request::First,
            Some(at) if at.elapsed() < ECHO_WINDOW => return Request::Echo,
            Some(_) => Request::Repeated,
        };
        self.asked_to_stop.set(Some((signal, Instant::now())));
        request
    }

    pub fn asked_to_stop_at(&self) -> Option<Instant> {
        self.asked_to_stop.get().map(|(_, at)| at)
    }

    /// Whether any process that the app started has outlived it.
    pub fn has_survivors(&self) -> bool {
        reap_orphans(None);
        test_kill_process_group(self.pid).is_ok()
    }

    /// A shell dies of a signal without passing it on, and leaves the real app running.
    fn stop_survivors(&self) {
        let signal = self.asked_to_stop.get().map_or(StopSignal::Terminate, |(signal, _)| signal);
        if self.has_survivors() && kill_process_group(self.pid, signal.into()).is_ok() {
            tracing::info!("sent {signal} to the processes that the app left running");
        }
    }

    fn send(&self, signal: Signal) {
        if let Err(error) = kill_process(self.pid, signal) {
            tracing::warn!("cannot pass a signal on to the app: {error}");
        }
    }
}
