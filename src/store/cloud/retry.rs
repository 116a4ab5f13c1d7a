//! The one retry policy, for the requests to a store and to its token service.
//!
//! How long a request is tried depends on what giving up would cost, and on whether the failure
//! looks like a wrong address. A run's deadline ends the waiting by dropping the future.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use tokio::time::Instant;

use super::reply::Failure;

const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_secs(4))
    .with_jitter()
    .without_max_times();
/// Every passing failure gets this many attempts, which take about a second.
const MIN_ATTEMPTS: u32 = 5;
/// An attempt that timed out counts as this many.
const ATTEMPTS_PER_TIMEOUT: u32 = 3;
/// A transfer is kept alive for this many stall timeouts: three minutes by default.
const STALL_TIMEOUTS_PER_TRANSFER: u32 = 6;
/// A `Retry-After` that is too long to obey is cut, so that this many retries fit in the time.
const RETRIES_DESPITE_RETRY_AFTER: u32 = 3;

/// What giving up on a request would cost.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Importance {
    /// Nothing, so it is sent once.
    Optional,
    /// A command that is cheap to run again.
    Normal,
    /// An upload or a download that is under way.
    Transfer,
}

#[derive(Clone, Copy)]
pub(super) struct RetryPolicy {
    pub importance: Importance,
    pub stall_timeout: Duration,
    /// Whether the endpoint has given a proper answer before.
    pub has_answered: bool,
}

impl RetryPolicy {
    /// Repeats `attempt` until it succeeds, fails for good, or has failed for too long.
    pub async fn run<T, F>(self, url: &str, attempt: impl FnMut() -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (mut attempts, mut first_failure, mut has_warned) = (0, None, false);
        let next_delay = |failure: &Failure, backoff: Option<Duration>| {
            attempts += if failure.is_timeout() { ATTEMPTS_PER_TIMEOUT } else { 1 };
            let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
            let (window, asked) = (self.window(failure), failure.retry_after());
            let left = window.saturating_sub(waited);
            if attempts < MIN_ATTEMPTS && asked.is_none() {
                tracing::debug!("trying {url} again: {failure}");
                return backoff;
            }
            if left.is_zero() {
                return None;
            }
            let cut = window / RETRIES_DESPITE_RETRY_AFTER;
            let asked = asked.map(|asked| if asked > window { cut } else { asked });
            if !std::mem::replace(&mut has_warned, true) {
                let window = humantime::format_duration(window);
                tracing::warn!("trying {url} again for up to {window}: {failure}");
            }
            backoff.max(asked).map(|delay| delay.min(left))
        };
        let may_pass =
            |failure: &Failure| self.importance != Importance::Optional && failure.is_transient();
        attempt.retry(BACKOFF).when(may_pass).adjust(next_delay).await
    }

    /// How long to keep trying, from the first failure on.
    fn window(&self, failure: &Failure) -> Duration {
        // A gateway before a wrong address answers 502 or 503 too, but names no store's error code.
        let is_from_store = self.has_answered || !failure.code().is_empty();
        match failure {
            _ if self.importance == Importance::Transfer => {
                self.stall_timeout.saturating_mul(STALL_TIMEOUTS_PER_TRANSFER)
            }
            Failure::Rejected(reply)
                if is_from_store || reply.status == 429 || reply.retry_after.is_some() =>
            {
                self.stall_timeout
            }
            Failure::Network { timed_out: false, .. } if self.has_answered => self.stall_timeout,
            Failure::TokenServiceDown { timed_out: false, .. } => self.stall_timeout,
            _ => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Importance::*, *};
    use crate::store::cloud::reply::{ErrorReply, Reply};

    fn rejected(status: u16, code: &str, retry_after: Option<&'static str>) -> Failure {
        let mut headers = http::HeaderMap::new();
        headers.extend(retry_after.map(|it| (http::header::RETRY_AFTER, it.parse().unwrap())));
        let body = format!("<Error><Code>{code}</Code></Error>").into();
        Failure::Rejected(ErrorReply::new(&Reply { status, headers, body, truncation: None }, &[]))
    }

    /// The attempts that a lasting failure gets, and the whole seconds that they take.
    async fn give_up(importance: Importance, failure: &Failure) -> (u32, u64) {
        let stall_timeout = Duration::from_secs(30);
        give_up_under(RetryPolicy { importance, stall_timeout, has_answered: false }, failure).await
    }

    async fn give_up_under(policy: RetryPolicy, failure: &Failure) -> (u32, u64) {
        let (start, mut attempts) = (Instant::now(), 0);
        let attempt = || {
            attempts += 1;
            std::future::ready(Err::<(), _>(failure.clone()))
        };
        policy.run("s3://cold", attempt).await.unwrap_err();
        (attempts, start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_retried_for_as_long_as_the_request_is_worth() {
        let refused = Failure::Network { cause: "refused".into(), timed_out: false };
        let no_token =
            Failure::TokenServiceDown { cause: "down".into(), timed_out: false, retry_after: None };
        for (importance, failure, seconds) in [
            (Normal, &refused, 0..=1),
            (Normal, &rejected(502, "", None), 0..=1),
            (Normal, &rejected(503, "SlowDown", None), 30..=30),
            (Normal, &no_token, 30..=30),
            (Transfer, &refused, 180..=180),
            (Transfer, &rejected(500, "InternalError", None), 180..=180),
        ] {
            let (attempts, took) = give_up(importance, failure).await;
            assert!(attempts >= MIN_ATTEMPTS && seconds.contains(&took), "{failure}: {took} s");
        }
        assert_eq!(give_up(Optional, &refused).await, (1, 0));
        assert_eq!(give_up(Transfer, &rejected(403, "AccessDenied", None)).await, (1, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_broken_connection_is_waited_out_once_the_store_has_answered() {
        let stall_timeout = Duration::from_secs(30);
        let policy = RetryPolicy { importance: Normal, stall_timeout, has_answered: true };
        let broken = |timed_out| Failure::Network { cause: "reset".into(), timed_out };
        assert_eq!(give_up_under(policy, &broken(false)).await.1, 30);
        assert_eq!(give_up_under(policy, &broken(true)).await.0, 2);
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_obeyed_and_one_that_is_too_long_is_cut() {
        assert_eq!(give_up(Transfer, &rejected(503, "", Some("60"))).await, (4, 180));
        assert_eq!(give_up(Transfer, &rejected(503, "", Some("100"))).await, (3, 180));
        assert_eq!(give_up(Normal, &rejected(503, "", Some("3600"))).await, (4, 30));
    }
}
