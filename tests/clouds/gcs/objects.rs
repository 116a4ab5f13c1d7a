//! Reading, writing and deleting one object.

use std::ops::Range;

use axum::body::{Body, Bytes};
use axum::response::Response;
use chrono::{DateTime, Utc};

use super::buckets::Bucket;
use super::protocol::{ApiError, Call, INVALID_ARGUMENT, Reply, empty, etag};

const CLASSES: &str =
    "STANDARD NEARLINE COLDLINE ARCHIVE REGIONAL MULTI_REGIONAL DURABLE_REDUCED_AVAILABILITY";
const RUN: &str = "x-goog-meta-run";
const PRECONDITION_FAILED: ApiError = ApiError(412, "PreconditionFailed");

pub struct Object {
    pub bytes: Bytes,
    pub class: String,
    pub etag: String,
    pub generation: u64,
    pub modified: DateTime<Utc>,
    /// The one piece of custom metadata that the archiver sets.
    run: Option<String>,
}

impl Object {
    fn head(&self) -> http::response::Builder {
        Response::builder()
            .header("etag", &self.etag)
            .header("x-goog-generation", self.generation)
            .header("x-goog-metageneration", 1)
            .header("x-goog-stored-content-length", self.bytes.len())
    }
}

pub fn get(bucket: &mut Bucket, call: &Call) -> Reply {
    let object = find(bucket, call)?;
    if call.header("if-match").is_some_and(|tag| tag != "*" && tag != object.etag) {
        return Err(PRECONDITION_FAILED);
    }
    let mut head = object
        .head()
        .header("last-modified", object.modified.format("%a, %d %b %Y %T GMT").to_string())
        .header("x-goog-storage-class", &object.class);
    if let Some(run) = &object.run {
        head = head.header(RUN, run);
    }
    if call.header("if-none-match").is_some_and(|tag| tag == "*" || tag == object.etag) {
        return Ok(head.status(304).body(Body::empty()).unwrap());
    }
    let mut bytes = object.bytes.clone();
    if let Some(header) = call.header("range") {
        let range = range(header, bytes.len()).ok_or(ApiError(416, "InvalidRange"))?;
        let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, bytes.len());
        head = head.status(206).header("content-range", content_range);
        bytes = bytes.slice(range);
    }
    Ok(head.header("content-length", bytes.len()).body(bytes.into()).unwrap())
}

pub fn put(bucket: &mut Bucket, call: &Call) -> Reply {
    // Google honours these on reads alone, so a client that sent one here would lose updates.
    if call.header("if-match").or(call.header("if-none-match")).is_some() {
        return Err(ApiError(400, "NotImplemented"));
    }
    let class = class(bucket, call)?;
    check_generation(bucket.objects.get(&call.key), call)?;
    let object = store(bucket, &call.key, call.body.clone(), class);
    object.run = call.header(RUN).map(String::from);
    Ok(object.head().body(Body::empty()).unwrap())
}

pub fn delete(bucket: &mut Bucket, call: &Call) -> Reply {
    find(bucket, call)?;
    bucket.objects.remove(&call.key);
    empty(204)
}

pub fn store<'a>(bucket: &'a mut Bucket, key: &str, bytes: Bytes, class: String) -> &'a mut Object {
    let (generation, modified) = (bucket.next_serial(), Utc::now());
    let object = Object { etag: etag(&bytes), bytes, class, generation, modified, run: None };
    bucket.objects.insert(key.into(), object);
    bucket.objects.get_mut(key).unwrap()
}

/// The class that a write asks for, or else the bucket's.
pub fn class(bucket: &Bucket, call: &Call) -> Result<String, ApiError> {
    let class = call.header("x-goog-storage-class").unwrap_or(&bucket.class);
    let known = CLASSES.split(' ').find(|known| *known == class);
    known.map(String::from).ok_or(ApiError(400, "InvalidStorageClass"))
}

fn find<'a>(bucket: &'a Bucket, call: &Call) -> Result<&'a Object, ApiError> {
    let wanted = call.number("generation")?;
    let object = bucket.objects.get(&call.key);
    let object = object.filter(|object| wanted.is_none_or(|n| n as u64 == object.generation));
    let object = object.ok_or(ApiError(404, "NoSuchKey"))?;
    check_generation(Some(object), call)?;
    Ok(object)
}

/// An absent object has generation 0.
fn check_generation(object: Option<&Object>, call: &Call) -> Result<(), ApiError> {
    let Some(wanted) = call.header("x-goog-if-generation-match") else { return Ok(()) };
    let wanted: u64 = wanted.parse().map_err(|_| INVALID_ARGUMENT)?;
    let holds = wanted == object.map_or(0, |object| object.generation);
    if holds { Ok(()) } else { Err(PRECONDITION_FAILED) }
}

fn range(header: &str, size: usize) -> Option<Range<usize>> {
    let range = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", length) => size.saturating_sub(length.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<usize>().ok()? + 1),
    };
    Some(range).filter(|range| !range.is_empty())
}
