//! How often each database of a fleet is polled. Pure.

use std::time::Duration;

/// A database is polled ten times in as long as it has been quiet.
const POLLS_PER_QUIET_TIME: u32 = 10;
/// Each database adds this to the default idle interval, which makes 50 polls a second in all.
const IDLE_TIME_PER_DATABASE: Duration = Duration::from_millis(20);
const MAX_DEFAULT_IDLE_INTERVAL: Duration = Duration::from_mins(1);
/// The default idle interval is at least so many busy ones.
const MIN_IDLE_FACTOR: u32 = 5;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Pace {
    /// The time between two polls of a database that has just committed.
    pub busy: Duration,
    /// The longest time between two polls. By default it grows with the fleet.
    pub idle: Option<Duration>,
}

impl Pace {
    pub fn idle_interval(self, databases: usize) -> Duration {
        let by_size =
            IDLE_TIME_PER_DATABASE.saturating_mul(databases.try_into().unwrap_or(u32::MAX));
        let default = by_size.min(MAX_DEFAULT_IDLE_INTERVAL).max(self.busy * MIN_IDLE_FACTOR);
        self.idle.unwrap_or(default).max(self.busy)
    }

    /// For one of so many `databases`, whose last commit came `quiet` ago.
    pub fn interval(self, quiet: Duration, databases: usize) -> Duration {
        (quiet / POLLS_PER_QUIET_TIME).clamp(self.busy, self.idle_interval(databases))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_slow_down_with_the_quiet_time_as_far_as_the_fleets_size_asks() {
        let pace = Pace { busy: Duration::from_secs(1), idle: None };
        let seconds = |quiet, size| pace.interval(Duration::from_secs(quiet), size).as_secs();
        assert_eq!([0, 10, 40, 200, u64::MAX].map(|quiet| seconds(quiet, 1000)), [1, 1, 4, 20, 20]);
        assert_eq!([0, 250, 500, 10_000].map(|size| seconds(u64::MAX, size)), [5, 5, 10, 60]);
    }

    #[test]
    fn an_idle_interval_that_is_set_holds_unless_it_is_below_the_busy_one() {
        let pace =
            |idle| Pace { busy: Duration::from_secs(2), idle: Some(Duration::from_secs(idle)) };
        assert_eq!([1, 3, 300].map(|idle| pace(idle).idle_interval(1000).as_secs()), [2, 3, 300]);
    }
}
