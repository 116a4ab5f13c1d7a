//! Multipart uploads.

use std::collections::BTreeMap;

use axum::body::{Body, Bytes};
use axum::response::Response;
use chrono::{DateTime, Utc};

use super::buckets::Bucket;
use super::objects;
use super::protocol::{ApiError, Call, INVALID_ARGUMENT, Reply};
use super::protocol::{document, empty, etag, tag, timestamp};

const MIN_PART: usize = 5 << 20;
const NO_SUCH_UPLOAD: ApiError = ApiError(404, "NoSuchUpload");

pub struct Upload {
    class: String,
    started: DateTime<Utc>,
    parts: BTreeMap<usize, Bytes>,
}

pub fn start(bucket: &mut Bucket, call: &Call) -> Reply {
    refuse_preconditions(call)?;
    let class = objects::class(bucket, call)?;
    let id = format!("upload-{}", bucket.next_serial());
    let xml = tag("Bucket", &call.bucket) + &tag("Key", &call.key) + &tag("UploadId", &id);
    let upload = Upload { class, started: Utc::now(), parts: BTreeMap::new() };
    bucket.uploads.insert((call.key.clone(), id), upload);
    Ok(document("InitiateMultipartUploadResult", &xml))
}

pub fn put_part(bucket: &mut Bucket, call: &Call) -> Reply {
    let upload = bucket.uploads.get_mut(&name(call)).ok_or(NO_SUCH_UPLOAD)?;
    let number = call.number("partNumber")?.filter(|number| (1..=10_000).contains(number));
    upload.parts.insert(number.ok_or(INVALID_ARGUMENT)?, call.body.clone());
    Ok(Response::builder().header("etag", etag(&call.body)).body(Body::empty()).unwrap())
}

pub fn complete(bucket: &mut Bucket, call: &Call) -> Reply {
    refuse_preconditions(call)?;
    let upload = bucket.uploads.get(&name(call)).ok_or(NO_SUCH_UPLOAD)?;
    let numbers = call.elements("PartNumber").into_iter().map(|number| number.parse());
    let numbers: Vec<usize> = numbers.collect::<Result<_, _>>().map_err(|_| INVALID_ARGUMENT)?;
    let tags = call.elements("ETag");
    if numbers.is_empty() || numbers.len() != tags.len() {
        return Err(ApiError(400, "MalformedCompleteMultipartUploadRequest"));
    }
    if !numbers.is_sorted_by(|a, b| a < b) {
        return Err(ApiError(400, "InvalidPartOrder"));
    }
    let mut bytes = Vec::new();
    for (number, given) in numbers.iter().zip(&tags) {
        let part = upload.parts.get(number).filter(|part| etag(part) == *given);
        let part = part.ok_or(ApiError(400, "InvalidPart"))?;
        if part.len() < MIN_PART && Some(number) != numbers.last() {
            return Err(ApiError(400, "EntityTooSmall"));
        }
        bytes.extend_from_slice(part);
    }
    let class = bucket.uploads.remove(&name(call)).unwrap().class;
    let object = objects::store(bucket, &call.key, bytes.into(), class);
    let xml = tag("Bucket", &call.bucket) + &tag("Key", &call.key) + &tag("ETag", &object.etag);
    let mut response = document("CompleteMultipartUploadResult", &xml);
    response.headers_mut().insert("x-goog-generation", object.generation.into());
    Ok(response)
}

pub fn abort(bucket: &mut Bucket, call: &Call) -> Reply {
    bucket.uploads.remove(&name(call)).ok_or(NO_SUCH_UPLOAD)?;
    empty(204)
}

pub fn list(bucket: &mut Bucket, call: &Call) -> Reply {
    let limit = call.number("max-uploads")?.unwrap_or(usize::MAX).clamp(1, bucket.page_size);
    let after_key = call.param("key-marker").unwrap_or("");
    let is_wanted = |key: &str, id: &str| {
        let is_later_id = call.param("upload-id-marker").is_some_and(|after| id > after);
        key.starts_with(call.param("prefix").unwrap_or(""))
            && (key > after_key || key == after_key && is_later_id)
    };
    let found: Vec<_> = bucket.uploads.iter().filter(|((key, id), _)| is_wanted(key, id)).collect();
    let mut xml = tag("Bucket", &call.bucket) + &tag("IsTruncated", found.len() > limit);
    if found.len() > limit {
        let (key, id) = found[limit - 1].0;
        xml += &(tag("NextKeyMarker", key) + &tag("NextUploadIdMarker", id));
    }
    for ((key, id), upload) in found.into_iter().take(limit) {
        let fields = [
            tag("Key", key),
            tag("UploadId", id),
            tag("StorageClass", &upload.class),
            tag("Initiated", timestamp(upload.started)),
        ];
        xml += &format!("<Upload>{}</Upload>", fields.concat());
    }
    Ok(document("ListMultipartUploadsResult", &xml))
}

fn name(call: &Call) -> (String, String) {
    (call.key.clone(), call.param("uploadId").unwrap_or("").into())
}

fn refuse_preconditions(call: &Call) -> Result<(), ApiError> {
    call.header("x-goog-if-generation-match")
        .map_or(Ok(()), |_| Err(ApiError(400, "NotImplemented")))
}
