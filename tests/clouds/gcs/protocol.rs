//! Parses requests and builds replies.

use std::collections::HashMap;
use std::fmt::Display;

use axum::body::{Body, Bytes};
use axum::response::Response;
use chrono::{DateTime, SecondsFormat, Utc};

use crate::clouds::signed;

pub type Reply = Result<Response, ApiError>;

/// A status and an error code.
pub struct ApiError(pub u16, pub &'static str);

pub const NOT_IMPLEMENTED: ApiError = ApiError(501, "NotImplemented");
pub const INVALID_ARGUMENT: ApiError = ApiError(400, "InvalidArgument");

const SUBRESOURCES: &str = "uploadId uploads versioning storageClass lifecycle";
const PARAMETERS: &str = "list-type prefix delimiter start-after continuation-token max-keys \
                          generation partNumber key-marker upload-id-marker max-uploads";

impl ApiError {
    pub fn into_response(self) -> Response {
        let mut response = document("Error", &(tag("Code", self.1) + &tag("Message", self.1)));
        *response.status_mut() = self.0.try_into().unwrap();
        response
    }
}

pub struct Call {
    head: http::request::Parts,
    query: HashMap<String, String>,
    pub bucket: String,
    /// Empty in a request on the bucket.
    pub key: String,
    pub body: Bytes,
}

impl Call {
    pub fn new(head: http::request::Parts, body: Bytes) -> Call {
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or("").as_bytes());
        let path = &head.uri.path()[1..];
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        let (query, bucket, key) = (query.into_owned().collect(), decode(bucket), decode(key));
        Call { head, query, bucket, key, body }
    }

    pub fn method(&self) -> &str {
        self.head.method.as_str()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn param(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Result<Option<usize>, ApiError> {
        self.param(name).map(str::parse).transpose().map_err(|_| INVALID_ARGUMENT)
    }

    /// The text of every element of this name in the body.
    pub fn elements(&self, name: &str) -> Vec<String> {
        signed::elements(&String::from_utf8_lossy(&self.body), name)
    }

    pub fn must_create(&self) -> bool {
        self.header("x-goog-if-generation-match") == Some("0")
    }

    pub fn subresource(&self) -> Result<Option<&'static str>, ApiError> {
        let known = || SUBRESOURCES.split(' ').chain(PARAMETERS.split(' '));
        if !self.query.keys().all(|name| known().any(|known| known == name))
            || self.header("x-goog-copy-source").is_some()
        {
            return Err(NOT_IMPLEMENTED);
        }
        let has_length = self.header("content-length").or(self.header("transfer-encoding"));
        if matches!(self.method(), "PUT" | "POST") && has_length.is_none() {
            return Err(ApiError(411, "MissingContentLength"));
        }
        Ok(SUBRESOURCES.split(' ').find(|name| self.query.contains_key(*name)))
    }
}

/// A path is encoded as a form's field is, except that these three stand for themselves.
fn decode(path: &str) -> String {
    let field = path.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
    url::form_urlencoded::parse(field.as_bytes()).map(|(name, _)| name).collect()
}

pub fn empty(status: u16) -> Reply {
    Ok(Response::builder().status(status).body(Body::empty()).unwrap())
}

pub fn document(root: &str, content: &str) -> Response {
    let xml = format!("<?xml version='1.0' encoding='UTF-8'?><{root}>{content}</{root}>");
    let response = Response::builder().header("content-type", "application/xml; charset=UTF-8");
    response.body(xml.into()).unwrap()
}

pub fn tag(name: &str, text: impl Display) -> String {
    format!("<{name}>{}</{name}>", quick_xml::escape::partial_escape(text.to_string()))
}

pub fn timestamp(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// Like Google's MD5, it follows the bytes and not the generation.
pub fn etag(bytes: &[u8]) -> String {
    format!("\"{:08x}{:024x}\"", crc32fast::hash(bytes), bytes.len())
}
