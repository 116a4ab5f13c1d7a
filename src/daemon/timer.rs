//! When a task is next due. Pure: the wall clock and the random numbers are passed in.

use std::time::Duration;

use chrono::TimeDelta;

use crate::{clock::Clock, schedule::Schedule, time::Time};

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(2);
/// A clock that is set back by less than this only delays a run, and repeats none.
const CLOCK_STEP_TOLERANCE: TimeDelta = TimeDelta::minutes(5);

pub(super) struct Timer {
    pub schedule: Schedule,
    jitter: Duration,
    clock: Clock,
    /// The next scheduled run, with its jitter.
    scheduled: Time,
    retry: Option<Time>,
    /// False for a task that runs when it is asked to, and has only its retries to wait for.
    is_scheduled: bool,
    last_checked: Time,
}

impl Timer {
    pub fn new(schedule: Schedule, jitter: Duration, clock: Clock) -> Self {
        let now = clock.now();
        let mut timer = Self {
            schedule,
            jitter,
            clock,
            scheduled: now,
            retry: None,
            is_scheduled: true,
            last_checked: now,
        };
        timer.plan(now);
        timer
    }

    /// Leaves it with only the retries that are planned from now on.
    pub fn unschedule(&mut self) {
        (self.is_scheduled, self.scheduled, self.retry) = (false, Time::MAX_UTC, None);
    }

    /// When the task should next run. However many runs a suspend has skipped, one is due.
    pub fn due(&mut self) -> Time {
        let now = self.clock.now();
        if now < std::mem::replace(&mut self.last_checked, now) - CLOCK_STEP_TOLERANCE {
            self.plan(now);
            self.retry = self.retry.map(|_| now);
        }
        self.retry.map_or(self.scheduled, |retry| retry.min(self.scheduled))
    }

    /// Marks the due run as started. True if it is a scheduled one, and not only a retry.
    pub fn start(&mut self) -> bool {
        let now = self.clock.now();
        let is_scheduled = self.scheduled <= now;
        if is_scheduled {
            self.plan(now);
        }
        self.retry = None;
        is_scheduled
    }

    /// `None` cancels the retry. One that is already planned is never put off.
    pub fn retry_in(&mut self, wait: Option<Duration>) {
        let wanted = wait.map(|wait| self.clock.now() + wait);
        self.retry = wanted.map(|wanted| wanted.min(self.retry.unwrap_or(wanted)));
    }

    fn plan(&mut self, now: Time) {
        let mut runs = self.schedule.runs_after(now).take_while(|_| self.is_scheduled);
        self.scheduled = runs.next().zip(runs.next()).map_or(Time::MAX_UTC, |(next, following)| {
            // Jitter that reached the following run would swallow it.
            let gap = (following - next).to_std().unwrap_or_default();
            next + random_up_to(self.jitter.min(gap), &self.clock)
        });
    }
}

/// The wait after so many failures in a row: it doubles up to `max_delay`, and half is random.
pub(super) fn back_off(failures: u32, max_delay: Duration, clock: &Clock) -> Duration {
    let half = (FIRST_RETRY_DELAY * (1 << failures.saturating_sub(1).min(16))).min(max_delay) / 2;
    half + random_up_to(half, clock)
}

pub(super) fn random_up_to(whole: Duration, clock: &Clock) -> Duration {
    Duration::from_millis(clock.random().checked_rem(whole.as_millis() as u64).unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use std::{
        collections::BTreeSet,
        sync::{Arc, Mutex},
    };

    use super::*;

    fn time(text: &str) -> Time {
        format!("2026-06-{text}:00Z").parse().unwrap()
    }

    /// A daily timer made on 1 June at noon, and a way to set its clock.
    fn daily(jitter: Duration, seed: u64) -> (Timer, impl Fn(&str)) {
        let now = Arc::new(Mutex::new(time("01T12:00")));
        let read = now.clone();
        let clock = Clock::new(move || *read.lock().unwrap(), seed);
        let schedule = Schedule::parse("0 1 * * *", chrono_tz::UTC).unwrap();
        (Timer::new(schedule, jitter, clock), move |to| *now.lock().unwrap() = time(to))
    }

    #[test]
    fn one_run_makes_up_for_a_suspend_of_ten_days() {
        let (mut timer, set_clock) = daily(Duration::ZERO, 0);
        set_clock("11T12:00");
        assert_eq!(timer.due(), time("02T01:00"));
        assert!(timer.start());
        assert_eq!(timer.due(), time("12T01:00"));
    }

    #[test]
    fn a_clock_that_is_set_back_neither_stalls_the_schedule_nor_repeats_a_run() {
        let (mut timer, set_clock) = daily(Duration::ZERO, 0);
        set_clock("20T01:00");
        timer.due();
        assert!(timer.start());
        set_clock("20T00:59");
        assert_eq!(timer.due(), time("21T01:00"));
        set_clock("03T12:00");
        assert_eq!(timer.due(), time("04T01:00"));
    }

    #[test]
    fn a_retry_leaves_the_schedule_as_it_is() {
        let (mut timer, set_clock) = daily(Duration::ZERO, 0);
        timer.retry_in(Some(Duration::from_mins(5)));
        timer.retry_in(Some(Duration::from_mins(9)));
        assert_eq!(timer.due(), time("01T12:05"));
        set_clock("01T12:05");
        assert!(!timer.start());
        assert_eq!(timer.due(), time("02T01:00"));
    }

    #[test]
    fn jitter_spreads_runs_and_never_reaches_the_following_one() {
        for (hours, limit) in [(1, "02T02:00"), (100, "03T01:00")] {
            let due = |seed| daily(Duration::from_hours(hours), seed).0.due();
            let times: BTreeSet<_> = (0..50).map(due).collect();
            assert!(times.len() > 40);
            assert!(times.iter().all(|due| (time("02T01:00")..time(limit)).contains(due)));
        }
    }

    #[test]
    fn back_off_doubles_up_to_its_limit() {
        let (clock, max_delay) = (Clock::new(Time::default, 1), Duration::from_secs(900));
        for (failures, ceiling) in [(1, 2), (2, 4), (6, 64), (u32::MAX, 900)] {
            let wait = back_off(failures, max_delay, &clock).as_secs();
            assert!((ceiling / 2..ceiling).contains(&wait), "{failures}: {wait}");
        }
    }
}
