//! An HTTP proxy on loopback that logs requests and lets a test decide what happens to each.
//!
//! The `Host` header passes unchanged, so signatures hold. A request is read whole before the rule
//! sees it; a response is streamed unless it is edited.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Gate;
use super::http::{Request, Response};

pub enum Action {
    Pass,
    /// Answer without asking the server.
    Answer(Response),
    /// Forward, then change the response or hold it up.
    Edit(Box<dyn FnOnce(&mut Response)>),
    /// Forward, and hang up after this many bytes of the response's body.
    CutBody(u64),
    /// Forward, and hang up without a reply: the write landed, and the client cannot know.
    DropReply,
    /// Hang up without forwarding.
    DropRequest,
    /// Neither forward nor answer, until the client gives up.
    Hang,
}

impl Action {
    pub fn edit(change: impl FnOnce(&mut Response) + 'static) -> Action {
        Action::Edit(Box::new(change))
    }

    pub fn s3_error(status: u16, code: &str) -> Action {
        Action::Answer(Response::s3_error(status, code))
    }
}

type Rule = dyn Fn(&mut Request) -> Action + Send + Sync;

pub struct Proxy {
    endpoint: String,
    shared: Arc<Shared>,
}

struct Shared {
    upstream: String,
    rule: Box<Rule>,
    log: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

impl Proxy {
    /// `rule` runs on the connection's own thread, so it may sleep or block. It may also change
    /// the request.
    pub fn start(
        upstream: &str,
        rule: impl Fn(&mut Request) -> Action + Send + Sync + 'static,
    ) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            upstream: upstream.trim_start_matches("http://").into(),
            rule: Box::new(rule),
            log: Mutex::default(),
            stopped: AtomicBool::new(false),
        });
        let proxy = Proxy {
            endpoint: format!("http://{}", listener.local_addr().unwrap()),
            shared: shared.clone(),
        };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.stopped.load(SeqCst) {
                    return;
                }
                let shared = shared.clone();
                // An error on either side ends the connection, which is all that the client sees.
                thread::spawn(move || shared.serve(client));
            }
        });
        proxy
    }

    /// Passes everything.
    pub fn logging(upstream: &str) -> Proxy {
        Proxy::start(upstream, |_| Action::Pass)
    }

    /// Applies `action` to the first request that matches, and passes all others.
    pub fn once(
        upstream: &str,
        matches: impl Fn(&Request) -> bool + Send + Sync + 'static,
        action: impl Fn() -> Action + Send + Sync + 'static,
    ) -> Proxy {
        let done = AtomicBool::new(false);
        Proxy::start(upstream, move |request| {
            if matches(request) && !done.swap(true, SeqCst) { action() } else { Action::Pass }
        })
    }

    /// Holds the requests that match until the gate is opened.
    pub fn gated(
        upstream: &str,
        matches: impl Fn(&Request) -> bool + Send + Sync + 'static,
    ) -> (Proxy, Gate) {
        let gate = Gate::default();
        let held = gate.clone();
        let proxy = Proxy::start(upstream, move |request| {
            if matches(request) {
                held.pass();
            }
            Action::Pass
        });
        (proxy, gate)
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// The requests so far, as they arrived, without their bodies.
    pub fn requests(&self) -> Vec<Request> {
        self.shared.log.lock().unwrap().clone()
    }

    pub fn count(&self, matches: impl Fn(&Request) -> bool) -> usize {
        self.requests().iter().filter(|r| matches(r)).count()
    }

    pub fn clear_log(&self) {
        self.shared.log.lock().unwrap().clear();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        // Wakes the thread that waits in `accept`.
        let _ = TcpStream::connect(self.endpoint.trim_start_matches("http://"));
    }
}

impl Shared {
    fn serve(&self, client: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let mut client = BufReader::new(client);
        loop {
            let mut request = Request::read(&mut client)?;
            let body = std::mem::take(&mut request.body);
            self.log.lock().unwrap().push(request.clone());
            request.body = body;
            let action = (self.rule)(&mut request);
            self.apply(action, &request, client.get_mut())?;
            if request.headers.get("connection") == Some("close") {
                return Ok(());
            }
        }
    }

    fn apply(&self, action: Action, request: &Request, client: &mut TcpStream) -> io::Result<()> {
        let hang_up = Err(io::ErrorKind::ConnectionAborted.into());
        match action {
            Action::Pass => self.relay(request, client, u64::MAX),
            Action::Answer(response) => answer(request, response, client),
            Action::Edit(change) => {
                let (mut response, mut server) = request.send(&self.upstream)?;
                if request.method != "HEAD" {
                    response.read_body(&mut server)?;
                }
                change(&mut response);
                answer(request, response, client)
            }
            Action::CutBody(bytes) => self.relay(request, client, bytes).and(hang_up),
            Action::DropReply => request.send(&self.upstream).and(hang_up),
            Action::DropRequest => hang_up,
            Action::Hang => io::copy(client, &mut io::sink()).and(hang_up),
        }
    }

    fn relay(&self, request: &Request, client: &mut TcpStream, limit: u64) -> io::Result<()> {
        let (mut response, mut server) = request.send(&self.upstream)?;
        if request.method == "HEAD" {
            return response.write_head(client);
        }
        if let Some(length) = response.headers.content_length() {
            response.write_head(client)?;
            let wanted = length.min(limit);
            let sent = io::copy(&mut server.take(wanted), client)?;
            return if sent == wanted { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
        }
        response.read_body(&mut server)?;
        response.headers.set("content-length", response.body.len());
        response.write_head(client)?;
        io::copy(&mut response.body.as_slice().take(limit), client).map(drop)
    }
}

fn answer(request: &Request, mut response: Response, client: &mut TcpStream) -> io::Result<()> {
    if request.method == "HEAD" {
        return response.write_head(client);
    }
    response.headers.set("content-length", response.body.len());
    response.write_head(client)?;
    client.write_all(&response.body)
}
