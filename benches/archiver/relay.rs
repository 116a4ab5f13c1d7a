//! Passes connections on unchanged, and notes the requests of a client that only reads.
//!
//! The tests' proxy opens a new connection for each request, which is no model of a store that is
//! polled many times a second.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

type Lines = Arc<Mutex<Vec<String>>>;

pub struct Relay {
    pub endpoint: String,
    lines: Lines,
}

impl Relay {
    pub fn start(upstream: &'static str) -> Self {
        let (listener, lines) = (TcpListener::bind("127.0.0.1:0").unwrap(), Lines::default());
        let (endpoint, log) = (format!("http://{}", listener.local_addr().unwrap()), lines.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let log = log.clone();
                thread::spawn(move || serve(client, upstream, &log));
            }
        });
        Self { endpoint, lines }
    }

    /// The first line of each request so far.
    pub fn request_lines(&self) -> Vec<String> {
        self.lines.lock().unwrap().clone()
    }
}

fn serve(client: TcpStream, upstream: &str, log: &Lines) -> io::Result<()> {
    let mut server = TcpStream::connect(upstream.trim_start_matches("http://"))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut replies, mut back) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || io::copy(&mut replies, &mut back).and(back.shutdown(Shutdown::Both)));
    let (mut client, mut head) = (BufReader::new(client), String::new());
    while client.read_line(&mut head)? > 0 {
        if head.ends_with("\r\n\r\n") {
            log.lock().unwrap().extend(head.lines().next().map(String::from));
            server.write_all(std::mem::take(&mut head).as_bytes())?;
        }
    }
    server.shutdown(Shutdown::Both)
}
