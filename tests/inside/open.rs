//! `archiver open`, with a client that speaks the protocol by hand. `native` has psql.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use rustix::process::Signal;
use url::Url;

use crate::{
    app::{LINES, PGLITE, Shop},
    support::*,
};

/// Starts `open`, and returns the URL that it printed.
pub fn serve(command: Archiver, dir: &Bucket) -> (Running, String) {
    let printed = dir.path("url");
    let redirect = ["sh", "-c", r#"exec "$@" >"$0""#, printed.to_str().unwrap()];
    let mut server = command.under(redirect).spawn();
    server.wait_for_log("serving a copy");
    (server, fs::read_to_string(printed).unwrap().trim().into())
}

struct Client(TcpStream);

impl Client {
    /// The client, and all that the server said to its password.
    fn log_in(url: &Url, password: &str) -> (Client, String) {
        let mut client = Client(TcpStream::connect(("127.0.0.1", url.port().unwrap())).unwrap());
        client.send("", &format!("\0\x03\0\0user\0postgres\0database\0{}\0\0", &url.path()[1..]));
        client.0.read_exact(&mut [0; 9]).unwrap();
        client.send("p", &format!("{password}\0"));
        let answer = client.answer();
        (client, answer)
    }

    fn send(&mut self, kind: &str, body: &str) {
        let length = (body.len() as u32 + 4).to_be_bytes();
        self.0.write_all(&[kind.as_bytes(), &length, body.as_bytes()].concat()).unwrap();
    }

    /// The messages up to "ready", each as a line of its type and its printable bytes.
    fn answer(&mut self) -> String {
        let (mut text, mut head) = (String::new(), [0; 5]);
        while head[0] != b'Z' && self.0.read_exact(&mut head).is_ok() {
            let mut body = vec![0; u32::from_be_bytes(head[1..].try_into().unwrap()) as usize - 4];
            self.0.read_exact(&mut body).unwrap();
            let bytes = head[..1].iter().chain(&body).filter(|it| (b' '..=b'~').contains(it));
            text.extend(bytes.map(|&byte| char::from(byte)).chain(['\n']));
        }
        text
    }

    fn query(&mut self, sql: &str) -> String {
        self.send("Q", &format!("{sql}\0"));
        self.answer()
    }

    /// Prepares and runs a statement, as drivers do.
    fn prepare_and_run(&mut self, name: &str, sql: &str) -> String {
        self.send("P", &format!("{name}\0{sql}\0\0\0"));
        self.send("B", &format!("\0{name}\0\0\0\0\0\0\0"));
        self.send("E", "\0\0\0\0\0");
        self.send("S", "");
        self.answer()
    }
}

#[test]
fn on_every_line_it_serves_several_clients_that_have_the_password_until_it_is_stopped() {
    for pglite in LINES {
        let (shop, dir, scratch) = (Shop::on(pglite), Bucket::dir(), Bucket::dir());
        let open =
            shop.command(&["open", "--engine-timeout", "1ms", "--scratch-dir", scratch.url()]);
        let (server, url) = serve(open.env("ARCHIVER_PORT", "tcp://10.0.0.1:80"), &dir);
        let url = Url::parse(&url).unwrap();
        let password = url.password().unwrap();
        for wrong in ["", &password[1..]] {
            let (_, answer) = Client::log_in(&url, wrong);
            assert!(answer.contains("28P01") && !answer.contains("\nZ"), "{pglite}: {answer}");
        }

        let [mut first, mut second] = [(); 2].map(|()| Client::log_in(&url, password).0);
        let count = "SELECT count(*) FROM shop.orders";
        for client in [&mut first, &mut second] {
            let failed = client.prepare_and_run("", "SELECT nonsense");
            assert!(failed.starts_with('E') && failed.ends_with("\nZI\n"), "{pglite}: {failed}");
            assert_eq!(
                client.prepare_and_run("s1", count),
                "1\n2\nD150\nCSELECT 1\nZI\n",
                "{pglite}"
            );
        }
        assert!(first.query("COPY users FROM STDIN").contains("use INSERT"), "{pglite}");
        assert!(first.query("BEGIN; DELETE FROM shop.orders").ends_with("ZT\n"), "{pglite}");
        second.send("Q", &format!("{count}\0"));
        drop(first);
        assert!(second.answer().contains("\nD150\n"), "{pglite}: an open transaction was seen");

        server.signal(Signal::INT);
        assert!(!server.wait().ok().stderr.contains(password));
        assert_eq!(fs::read_dir(scratch.url()).unwrap().count(), 0);
    }
}

#[test]
fn a_port_that_is_taken_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let shop = Shop::on(PGLITE);
    shop.command(&["open", "--port", &port])
        .run()
        .fails(2)
        .says(&format!("cannot listen on port {port}"));
}
