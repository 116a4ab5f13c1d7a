//! Thaws a frozen object. The store remembers the request, so any later run can go on from it.
//!
//! S3 keeps a readable copy under the same key for some days. On Azure we make such a copy under
//! `thawed/`, because moving the blob itself out of `Archive` is billed as an early deletion.

use anyhow::Result;
use chrono::Utc;
use http::Method;

use super::{
    Api, Cloud,
    reply::{Reply, parse_time},
    request::{Action, Call},
};
use crate::{
    error::usage,
    store::{
        Store,
        classes::{Class, PRICES_AS_OF, Thaw},
    },
    time::{Stamp, days_after},
};

const COPY_PREFIX: &str = "thawed/";
const COPY_EXPIRES: &str = "x-ms-meta-expires";
const PRIORITY: &str = "x-ms-rehydrate-priority";

pub(crate) struct Thawing {
    class: String,
    requested: Requested,
    /// The wait and price, if we know the class.
    terms: Option<&'static Thaw>,
}

impl Thawing {
    /// False if an earlier request is under way, and nothing was asked of the store.
    pub fn is_new(&self) -> bool {
        !matches!(self.requested, Requested::Earlier(_))
    }

    /// The wait and the cost for an object of this size, for a message.
    pub fn describe(&self, bytes: u64) -> String {
        let state = match self.requested {
            Requested::Now => "has been requested",
            Requested::Faster => "has been sped up",
            Requested::Earlier(_) => "is under way",
        };
        let terms = self.terms.map_or("that can take up to two days".into(), |terms| {
            let cost = match terms.per_gb * bytes as f64 / f64::from(1 << 30) {
                dollars if dollars < 0.005 => "less than $0.01".into(),
                dollars => format!("about ${dollars:.2}"),
            };
            format!(
                "the {} tier takes {} and costs {cost} before egress (list price, {PRICES_AS_OF})",
                terms.tier, terms.wait
            )
        });
        format!("it is frozen in {}, and its thaw {state}: {terms}", self.class)
    }
}

enum Requested {
    Now,
    Faster,
    /// With its tier, where the store tells.
    Earlier(Option<String>),
}

impl Requested {
    fn seen_in(reply: &Reply) -> Self {
        Self::Earlier(tier_in(reply).map(str::to_owned))
    }
}

impl Cloud {
    pub(super) async fn request_thaw(&self, key: &str) -> Result<Thawing> {
        let object = self.head_reply(key).await?.ok_or_else(|| self.missing(key))?;
        let class =
            self.storage_state_in(&object).class.unwrap_or_else(|| "an archive class".into());
        let known = self.bucket.provider.class(&class);
        let wanted = self.terms(known)?;
        let requested = match self.bucket.api {
            Api::Azure => self.copy_to_hot(key, &object).await?,
            Api::S3 | Api::Gcs => self.restore_object(key, &object).await?,
        };
        let terms = match &requested {
            Requested::Earlier(Some(tier)) => known.and_then(|class| class.thaw(tier)),
            _ => wanted,
        };
        Ok(Thawing { class, requested, terms })
    }

    fn terms(&self, class: Option<&'static Class>) -> Result<Option<&'static Thaw>> {
        let tier = self.tier();
        let Some(class) = class.filter(|class| !class.thaws.is_empty()) else { return Ok(None) };
        class.thaw(tier).map(Some).ok_or_else(|| {
            let tiers = class.thaws.iter().map(|it| it.tier).collect::<Vec<_>>().join(", ");
            usage!("{} has no {tier} thaw; --thaw-tier can be {tiers}", class.name)
        })
    }

    fn tier(&self) -> &str {
        self.bucket.tiering.thaw_tier.as_deref().unwrap_or("standard")
    }

    /// The tier with a capital letter, as S3 and Azure spell it.
    fn tier_name(&self) -> String {
        capitalized(self.tier())
    }

    /// Whether the settings name a faster tier than `current`.
    fn wants_faster_than(&self, current: &str) -> bool {
        self.bucket.tiering.thaw_tier.as_deref().is_some_and(|tier| speed(tier) > speed(current))
    }

    async fn restore_object(&self, key: &str, object: &Reply) -> Result<Requested> {
        let restore = object.header("x-amz-restore").unwrap_or_default();
        let is_ongoing = restore.contains(r#"ongoing-request="true""#);
        // Where the store does not tell the tier, it refuses a request that is no faster.
        let is_fast_enough = !self.wants_faster_than(tier_in(object).unwrap_or("bulk"));
        let expiry = restore.split_once(r#"expiry-date=""#).and_then(|it| it.1.split('"').next());
        let now = object.time("date").unwrap_or_else(Utc::now);
        let has_just_ended = !is_ongoing && expiry.and_then(parse_time) > Some(now);
        if is_ongoing && is_fast_enough || has_just_ended {
            return Ok(Requested::seen_in(object));
        }
        // Intelligent-Tiering moves the object back for good, and refuses a number of days.
        let days = match object.header("x-amz-archive-status") {
            Some(_) => String::new(),
            None => format!("<Days>{}</Days>", self.bucket.tiering.thaw_days),
        };
        let tier = self.tier_name();
        let call = Call::object(Action::Thaw, Method::POST, key).query("restore", "");
        let call = call.header("content-type", "application/xml").body(format!(
            "<RestoreRequest xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">{days}\
             <GlacierJobParameters><Tier>{tier}</Tier></GlacierJobParameters></RestoreRequest>"
        ));
        match self.send(&call).await {
            Ok(_) if is_ongoing => Ok(Requested::Faster),
            Ok(_) => Ok(Requested::Now),
            Err(failure) if failure.code() == "RestoreAlreadyInProgress" => {
                Ok(Requested::seen_in(object))
            }
            Err(failure) => Err(self.explain(&call, failure)),
        }
    }

    async fn copy_to_hot(&self, key: &str, object: &Reply) -> Result<Requested> {
        let copy = format!("{COPY_PREFIX}{key}");
        let earlier = self.head_reply(&copy).await?;
        if is_rehydrating(object) {
            return self.speed_up_rehydration(key, object).await;
        }
        if let Some(earlier) = earlier.as_ref().filter(|it| is_ready_or_pending(it)) {
            return self.speed_up_rehydration(&copy, earlier).await;
        }
        if earlier.is_some() {
            self.delete(&copy).await?;
        }
        let call = Call::object(Action::Thaw, Method::PUT, &copy);
        let source = self.source_url(key).await.map_err(|failure| self.explain(&call, failure))?;
        // The copy gets one more day, which the thaw itself can take.
        let days = self.bucket.tiering.thaw_days.saturating_add(1);
        let call = call
            .header("x-ms-copy-source", source)
            .header("x-ms-access-tier", "Hot")
            .header(PRIORITY, self.tier_name())
            .header(COPY_EXPIRES, Stamp::from(days_after(Utc::now(), days)))
            .header("if-none-match", "*");
        let exists = ["BlobAlreadyExists", "PendingCopyOperation"];
        match self.send(&call).await {
            Ok(_) => Ok(Requested::Now),
            Err(failure) if failure.status() == Some(412) || exists.contains(&failure.code()) => {
                Ok(Requested::Earlier(None))
            }
            Err(failure) => Err(self.explain(&call, failure)),
        }
    }

    /// Azure raises the priority when it is asked again for the tier that the blob is moving to.
    async fn speed_up_rehydration(&self, key: &str, blob: &Reply) -> Result<Requested> {
        let is_too_slow = tier_in(blob).is_some_and(|current| self.wants_faster_than(current));
        let Some(target) = rehydration_target(blob).filter(|_| is_too_slow) else {
            return Ok(Requested::seen_in(blob));
        };
        let call = Call::object(Action::Thaw, Method::PUT, key)
            .query("comp", "tier")
            .header("x-ms-access-tier", capitalized(target))
            .header(PRIORITY, self.tier_name());
        self.call(&call).await.map(|_| Requested::Faster)
    }

    /// The key of a readable copy of the frozen `key`, if there is one.
    pub(super) async fn thawed_copy(&self, key: &str) -> Result<Option<String>> {
        if self.bucket.api != Api::Azure {
            return Ok(None);
        }
        let copy = format!("{COPY_PREFIX}{key}");
        Ok(self.head_reply(&copy).await?.filter(is_ready).map(|_| copy))
    }

    /// Only copies that we made carry an expiry.
    pub(super) async fn delete_expired_copies(&self, prefix: &str) -> Result<()> {
        for copy in self.list(&format!("{COPY_PREFIX}{prefix}"), None).await?.objects {
            let Some(reply) = self.head_reply(&copy.key).await? else { continue };
            if reply.time(COPY_EXPIRES).is_some_and(|at| Some(at) < reply.time("date")) {
                self.delete(&copy.key).await?;
                tracing::info!("deleted the expired copy {}", self.url(&copy.key));
            }
        }
        Ok(())
    }
}

fn tier_in(reply: &Reply) -> Option<&str> {
    reply.header("x-amz-restore-tier").or(reply.header(PRIORITY))
}

fn speed(tier: &str) -> Option<usize> {
    ["bulk", "standard", "expedited", "high"].iter().position(|it| it.eq_ignore_ascii_case(tier))
}

fn capitalized(word: &str) -> String {
    let mut letters = word.chars().filter(char::is_ascii_alphabetic);
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}

fn rehydration_target(blob: &Reply) -> Option<&str> {
    blob.header("x-ms-archive-status")?.strip_prefix("rehydrate-pending-to-")
}

fn is_rehydrating(blob: &Reply) -> bool {
    rehydration_target(blob).is_some()
}

fn is_ready(copy: &Reply) -> bool {
    copy.header("x-ms-access-tier") != Some("Archive")
        && matches!(copy.header("x-ms-copy-status"), None | Some("success"))
}

/// False for a copy that failed, or that a lifecycle rule has frozen again.
fn is_ready_or_pending(copy: &Reply) -> bool {
    is_ready(copy) || is_rehydrating(copy) || copy.header("x-ms-copy-status") == Some("pending")
}
