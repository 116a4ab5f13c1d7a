//! Points in a run, counted in requests or bytes, so they do not depend on the machine's speed.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use fastrand::Rng;

use crate::support::{
    http::Request,
    proxy::{Action, Proxy},
    *,
};

/// The requests of a run that nothing disturbs. `command` is given the endpoint to use.
pub fn record_requests(command: impl FnOnce(&str) -> Archiver) -> Vec<Request> {
    let proxy = Proxy::logging(s3::endpoint());
    command(proxy.endpoint()).run().ok();
    proxy.requests().into_iter().filter(is_numbered).collect()
}

/// The write test's requests race each other, so their number and order vary.
fn is_numbered(request: &Request) -> bool {
    !request.path().contains(".probe")
}

/// Calls `rule` with each request's number.
pub fn numbering_proxy(rule: impl Fn(usize, &Request) -> Action + Send + Sync + 'static) -> Proxy {
    let next = AtomicUsize::new(0);
    Proxy::start(s3::endpoint(), move |request| match is_numbered(request) {
        true => rule(next.fetch_add(1, SeqCst), request),
        false => Action::Pass,
    })
}

#[derive(Debug, Clone, Copy)]
pub enum KillPoint {
    /// The request with this number has been sent, and never arrives.
    Before(usize),
    /// It has been carried out, and its reply never arrives.
    After(usize),
    /// This many bytes have gone up to the store.
    Sent(u64),
    /// This many have come down.
    Received(u64),
}

impl KillPoint {
    /// Before or after one of these requests.
    pub fn among(rng: &mut Rng, requests: Range<usize>) -> KillPoint {
        let number = rng.usize(requests);
        if rng.bool() { KillPoint::Before(number) } else { KillPoint::After(number) }
    }

    /// Runs `command` up to this point, and kills it there with SIGKILL.
    #[track_caller]
    pub fn kill(self, command: impl FnOnce(&str) -> Archiver) {
        self.kill_when(command, || true);
    }

    /// [`KillPoint::kill`], but the stalled run first goes on until `is_ready`.
    #[track_caller]
    pub fn kill_when(self, command: impl FnOnce(&str) -> Archiver, is_ready: impl Fn() -> bool) {
        println!("killing at {self:?}");
        let stall = Arc::new(Stall::default());
        let proxy;
        let endpoint = match self {
            KillPoint::Before(_) | KillPoint::After(_) => {
                proxy = self.stall_requests(stall.clone());
                proxy.endpoint().into()
            }
            KillPoint::Sent(bytes) => stall_bytes(stall.clone(), [bytes, u64::MAX]),
            KillPoint::Received(bytes) => stall_bytes(stall.clone(), [u64::MAX, bytes]),
        };
        let mut running = command(&endpoint).spawn();
        wait_until("the moment comes", || {
            assert!(!running.has_exited(), "it ended before {self:?}:\n{}", running.stderr());
            stall.has_begun.load(SeqCst) && is_ready()
        });
        assert_eq!(running.kill().code, None);
        stall.is_over.store(true, SeqCst);
        wait_until("the store has answered", || stall.in_flight.load(SeqCst) == 0);
    }

    fn stall_requests(self, stall: Arc<Stall>) -> Proxy {
        let (KillPoint::Before(chosen) | KillPoint::After(chosen)) = self else { unreachable!() };
        numbering_proxy(move |number, request| {
            if number == chosen {
                println!("which is {} {}", request.method, request.target);
            }
            let stall = stall.clone();
            match self {
                _ if number > chosen => Action::Hang,
                KillPoint::Before(_) if number == chosen => {
                    stall.has_begun.store(true, SeqCst);
                    Action::Hang
                }
                _ if number == chosen => Action::edit(move |_| stall.hold()),
                _ if request.is_read() => Action::Pass,
                // Writes that run beside the chosen one must not land during the checks.
                _ => {
                    stall.in_flight.fetch_add(1, SeqCst);
                    Action::edit(move |_| _ = stall.in_flight.fetch_sub(1, SeqCst))
                }
            }
        })
    }
}

#[derive(Default)]
struct Stall {
    has_begun: AtomicBool,
    is_over: AtomicBool,
    in_flight: AtomicUsize,
}

impl Stall {
    fn hold(&self) {
        self.has_begun.store(true, SeqCst);
        wait_until("the run is killed", || self.is_over.load(SeqCst));
    }
}

/// A relay that passes only so many bytes, up and down, over all its connections. Unlike a
/// [`Proxy`] it lets the store see half a request. Returns its endpoint.
fn stall_bytes(stall: Arc<Stall>, limits: [u64; 2]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let passed = Arc::new([AtomicU64::new(0), AtomicU64::new(0)]);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let store = TcpStream::connect(s3::endpoint().trim_start_matches("http://")).unwrap();
            for (way, ends) in [[&client, &store], [&store, &client]].into_iter().enumerate() {
                let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                let (stall, passed) = (stall.clone(), passed.clone());
                thread::spawn(move || {
                    if relay(&mut from, &mut to, &passed[way], limits[way]).unwrap_or(false) {
                        stall.hold();
                    }
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    endpoint
}

/// True if it stopped at the limit.
fn relay(
    from: &mut TcpStream,
    to: &mut TcpStream,
    passed: &AtomicU64,
    limit: u64,
) -> io::Result<bool> {
    let mut buffer = vec![0; 64 << 10];
    to.set_nodelay(true)?;
    loop {
        let count = from.read(&mut buffer)? as u64;
        let allowed = limit.saturating_sub(passed.fetch_add(count, SeqCst)).min(count);
        to.write_all(&buffer[..allowed as usize])?;
        if count == 0 || allowed < count {
            return Ok(count > 0);
        }
    }
}
