//! Just enough HTTP/1.1 for the proxy and for small requests to loopback servers.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

#[derive(Clone, Debug, Default)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().find(|(n, _)| n.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.remove(name);
        self.0.push((name.into(), value.to_string()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(n, _)| !n.eq_ignore_ascii_case(name));
    }

    pub(super) fn content_length(&self) -> Option<u64> {
        self.get("content-length")?.parse().ok()
    }

    fn is_chunked(&self) -> bool {
        self.get("transfer-encoding") == Some("chunked")
    }
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// The path and query, as sent.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub fn query(&self) -> &str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }

    /// Has this method, and a path that ends with `suffix`.
    pub fn is(&self, method: &str, suffix: &str) -> bool {
        self.method == method && self.path().ends_with(suffix)
    }

    pub fn is_read(&self) -> bool {
        self.method == "GET" || self.method == "HEAD"
    }

    /// Deletes an S3 object, in either of the two ways.
    pub fn is_delete(&self) -> bool {
        match self.method.as_str() {
            "DELETE" => !self.query().contains("uploadId"),
            "POST" => self.query().starts_with("delete"),
            _ => false,
        }
    }

    pub(super) fn read(client: &mut BufReader<TcpStream>) -> io::Result<Request> {
        let ([method, target], mut headers) = read_head(client)?;
        if headers.get("expect").is_some() {
            client.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let body = read_body(client, &mut headers, Some(0))?;
        Ok(Request { method, target, headers, body })
    }

    /// Sends this on a new connection. Returns the response's head, and its body unread.
    pub(super) fn send(&self, address: &str) -> io::Result<(Response, BufReader<TcpStream>)> {
        let mut server = TcpStream::connect(address)?;
        server.set_nodelay(true)?;
        let mut headers = self.headers.clone();
        headers.set("connection", "close");
        if !self.body.is_empty() || headers.content_length().is_some() {
            headers.set("content-length", self.body.len());
        }
        let line = format!("{} {} HTTP/1.1", self.method, self.target);
        write_head(&mut server, &line, &headers)?;
        // A server may refuse a request and hang up without reading its body.
        let _ = server.write_all(&self.body);
        let mut server = BufReader::with_capacity(256 << 10, server);
        loop {
            let ([_, status], mut headers) = read_head(&mut server)?;
            headers.remove("connection");
            let mut response = Response::new(status.parse().map_err(io::Error::other)?, "");
            response.headers = headers;
            if response.status >= 200 {
                return Ok((response, server));
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Response {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Response {
        Response { status, headers: Headers::default(), body: body.into() }
    }

    pub fn s3_error(status: u16, code: &str) -> Response {
        let xml = format!("<Error><Code>{code}</Code><Message>{code}</Message></Error>");
        Response::new(status, xml)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub(super) fn read_body(&mut self, server: &mut impl BufRead) -> io::Result<()> {
        self.body = read_body(server, &mut self.headers, None)?;
        Ok(())
    }

    pub(super) fn write_head(&self, client: &mut impl Write) -> io::Result<()> {
        write_head(client, &format!("HTTP/1.1 {} ", self.status), &self.headers)
    }
}

/// One request to an `http://host:port/path` URL.
pub fn send(method: &str, url: &str, body: &[u8]) -> io::Result<Response> {
    let rest = url.strip_prefix("http://").expect("an http URL");
    let (address, path) = rest.split_once('/').unwrap_or((rest, ""));
    let mut request = Request {
        method: method.into(),
        target: format!("/{path}"),
        headers: Headers::default(),
        body: body.into(),
    };
    request.headers.set("host", address);
    request.headers.set("content-length", body.len());
    let (mut response, mut server) = request.send(address)?;
    if method != "HEAD" {
        response.read_body(&mut server)?;
    }
    Ok(response)
}

fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    match from.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().into()),
    }
}

/// The first two words of the first line, and the headers.
fn read_head(from: &mut impl BufRead) -> io::Result<([String; 2], Headers)> {
    let first = read_line(from)?;
    let mut words = first.split(' ').map(String::from);
    let words = [(); 2].map(|()| words.next().unwrap_or_default());
    let mut headers = Headers::default();
    while let Some((name, value)) = read_line(from)?.split_once(':') {
        headers.0.push((name.into(), value.trim().into()));
    }
    Ok((words, headers))
}

/// A body with no stated length has `default_length` bytes, or with `None` runs to the end.
fn read_body(
    from: &mut impl BufRead,
    headers: &mut Headers,
    default_length: Option<u64>,
) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    if headers.is_chunked() {
        headers.remove("transfer-encoding");
        loop {
            let size = u64::from_str_radix(&read_line(from)?, 16).map_err(io::Error::other)?;
            append(from, size, &mut body)?;
            read_line(from)?;
            if size == 0 {
                break;
            }
        }
    } else if let Some(size) = headers.content_length().or(default_length) {
        append(from, size, &mut body)?;
    } else {
        from.read_to_end(&mut body)?;
    }
    Ok(body)
}

fn append(from: &mut impl Read, size: u64, to: &mut Vec<u8>) -> io::Result<()> {
    if from.take(size).read_to_end(to)? as u64 == size {
        Ok(())
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

fn write_head(to: &mut impl Write, first: &str, headers: &Headers) -> io::Result<()> {
    let lines = headers.0.iter().map(|(n, value)| format!("{n}: {value}\r\n"));
    to.write_all(format!("{first}\r\n{}\r\n", lines.collect::<String>()).as_bytes())
}
