//! Who is calling, and what they may do.

use std::collections::HashMap;

use super::TOKEN;
use super::protocol::{ApiError, Call};

/// A role, bound to a bucket.
#[derive(Clone)]
pub struct Grant {
    pub bucket: String,
    /// Such as `storage.objects.get`.
    pub permissions: Vec<String>,
    /// A condition that an object's name starts with this. No request on the bucket itself meets
    /// one, unless it is empty.
    pub prefix: String,
}

pub struct Caller<'a> {
    call: &'a Call,
    /// `None` for the administrator.
    grants: Option<&'a [Grant]>,
}

impl<'a> Caller<'a> {
    pub fn of(call: &'a Call, tokens: &'a HashMap<String, Vec<Grant>>) -> Result<Self, ApiError> {
        let header = call.header("authorization").ok_or(ApiError(403, "AccessDenied"))?;
        let token = header.strip_prefix("Bearer ").unwrap_or_default();
        match tokens.get(token) {
            Some(grants) => Ok(Caller { call, grants: Some(grants) }),
            None if token == TOKEN => Ok(Caller { call, grants: None }),
            None => Err(ApiError(401, "AuthenticationRequired")),
        }
    }

    pub fn needs(&self, permissions: &[&str]) -> Result<(), ApiError> {
        let Some(grants) = self.grants else { return Ok(()) };
        let has = |permission: &&str| {
            grants.iter().any(|grant| {
                grant.bucket == self.call.bucket
                    && self.call.key.starts_with(&grant.prefix)
                    && grant.permissions.contains(&format!("storage.{permission}"))
            })
        };
        if permissions.iter().all(has) { Ok(()) } else { Err(ApiError(403, "AccessDenied")) }
    }
}
