//! Schedules, in the syntax of a Kubernetes CronJob.

use std::fmt;

use anyhow::Result;
use chrono::{DateTime, NaiveTime, SubsecRound, Utc};
use chrono_tz::Tz;
use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule, Seconds, Year},
};

use crate::{
    error::usage,
    time::{self, Time},
};

/// Each field's name, its highest value, and the words that it takes.
const FIELDS: [(&str, u32, &str); 5] = [
    ("minute", 59, ""),
    ("hour", 23, ""),
    ("day of the month", 31, ""),
    ("month", 12, "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"),
    ("day of the week", 6, "SUN MON TUE WED THU FRI SAT"),
];

#[derive(Debug, Clone)]
pub(crate) struct Schedule {
    text: String,
    zone: Tz,
    rule: Rule,
}

#[derive(Debug, Clone)]
enum Rule {
    Cron(Box<Cron>),
    /// Each multiple of this many seconds since 1970, so that a restart shifts nothing.
    Every(i64),
}

impl Schedule {
    pub fn parse(cron: &str, zone: Tz) -> Result<Self> {
        let text = cron.trim().trim_matches(['"', '\'']).trim();
        let rule = Rule::parse(text).map_err(|why| usage!("the schedule {text:?} {why}"))?;
        let schedule = Self { text: text.into(), zone, rule };
        match schedule.next_after(Utc::now()) {
            Some(_) => Ok(schedule),
            None => Err(usage!("the schedule {text:?} never comes; check its day and month")),
        }
    }

    /// The first run strictly after `time`.
    ///
    /// A fixed time of day that daylight saving skips runs when the clock has jumped, and one that
    /// it repeats runs once. A schedule with `*` as its minute or hour follows real time.
    pub fn next_after(&self, time: Time) -> Option<Time> {
        match &self.rule {
            Rule::Every(step) => {
                DateTime::from_timestamp((time.timestamp().div_euclid(*step) + 1) * step, 0)
            }
            Rule::Cron(cron) => {
                let local = time.trunc_subsecs(0).with_timezone(&self.zone);
                cron.iter_after(local).map(|next| next.to_utc()).find(|next| *next > time)
            }
        }
    }

    /// The runs after `time`, in order.
    pub fn runs_after(&self, time: Time) -> impl Iterator<Item = Time> {
        std::iter::successors(self.next_after(time), |last| self.next_after(*last))
    }

    /// A time as the schedule's own clock shows it.
    pub fn show(&self, time: Time) -> String {
        time.with_timezone(&self.zone).format("%Y-%m-%d %H:%M:%S %Z").to_string()
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\" in {}", self.text, self.zone)
    }
}

/// Reads the name of a time zone, in any letter case.
pub(crate) fn parse_zone(name: &str) -> Result<Tz, String> {
    let mut zones = chrono_tz::TZ_VARIANTS.into_iter();
    zones
        .find(|zone| zone.name().eq_ignore_ascii_case(name.trim()))
        .ok_or_else(|| "give a zone's full name, such as Europe/Berlin or UTC".into())
}

impl Rule {
    fn parse(text: &str) -> Result<Self, String> {
        if time::has_ambiguous_unit(text) {
            // `@every 1M` has always meant a minute, and schedules that say so are in use.
            if !text.starts_with('@') {
                return Err("is ambiguous: M may be minutes or months; write m, or @monthly".into());
            }
            tracing::warn!("the M in the schedule {text:?} is read as minutes, not as months");
        }
        let text = with_at_sign(text.to_uppercase());
        if let Ok(time) = NaiveTime::parse_from_str(&text, "%H:%M") {
            let cron = time.format("%-M %-H * * *");
            return Err(format!("is a time of day; every day at that time is \"{cron}\""));
        }
        if text.starts_with("TZ=") || text.starts_with("CRON_TZ=") {
            return Err("names a zone; give that with --time-zone".into());
        }
        if let Some(interval) = text.strip_prefix("@EVERY") {
            let seconds = humantime::parse_duration(&interval.trim().to_lowercase())
                .ok()
                .and_then(|interval| u32::try_from(interval.as_secs()).ok())
                .filter(|seconds| *seconds > 0);
            let hint = "needs an interval of a second or more, as in \"@every 1h30m\"";
            return seconds.map(|seconds| Self::Every(seconds.into())).ok_or(hint.into());
        }
        let fields: Vec<_> = expand(&text)?.split_whitespace().collect();
        if fields.len() != FIELDS.len() {
            let hint = match fields.len() {
                6 | 7 => "there is none for seconds or years, so drop those",
                _ => "quote it, so that the shell leaves it whole",
            };
            return Err(format!(
                "needs five fields (minute, hour, day of the month, month, day of the week) and \
                 has {}; {hint}: \"0 1 * * *\" is daily at 01:00",
                fields.len()
            ));
        }
        let fields = fields.into_iter().zip(FIELDS).map(|(field, kind)| normalize(field, kind));
        let parser = CronParser::builder()
            .seconds(Seconds::Disallowed)
            .year(Year::Disallowed)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build();
        match parser.parse(&fields.collect::<Result<Vec<_>, _>>()?.join(" ")) {
            Ok(cron) => Ok(Self::Cron(Box::new(cron))),
            Err(error) => Err(format!(
                "is not valid ({error}); its fields are minute 0-59, hour 0-23, day 1-31, month \
                 1-12 and weekday 0-6"
            )),
        }
    }
}

/// Adds what systemd's `daily`, and a bare `every 15m` or `15m`, lack.
fn with_at_sign(text: String) -> String {
    let is_interval = text.ends_with(|it: char| it.is_ascii_alphabetic())
        && humantime::parse_duration(&text.to_lowercase()).is_ok();
    match text {
        _ if is_interval => format!("@EVERY {text}"),
        _ if text.starts_with(|it: char| it.is_ascii_alphabetic()) && !text.contains('=') => {
            format!("@{text}")
        }
        _ => text,
    }
}

fn expand(text: &str) -> Result<&str, &'static str> {
    Ok(match text {
        "@YEARLY" | "@ANNUALLY" => "0 0 1 1 *",
        "@MONTHLY" => "0 0 1 * *",
        "@WEEKLY" => "0 0 * * 0",
        "@DAILY" | "@MIDNIGHT" => "0 0 * * *",
        "@HOURLY" => "0 * * * *",
        _ if text.starts_with('@') => {
            return Err("is none of @hourly, @daily, @weekly, @monthly, @yearly and @every");
        }
        _ => text,
    })
}

/// Spells a field so that croner reads it as Kubernetes does, and refuses croner's extensions.
fn normalize(field: &str, (name, highest, words): (&str, u32, &str)) -> Result<String, String> {
    let is_value = |value: &str| {
        value.bytes().all(|byte| byte.is_ascii_digit()) && value.parse::<u8>().is_ok()
            || words.split_whitespace().any(|word| word == value)
    };
    let mut items = Vec::new();
    for item in field.split(',') {
        let (range, step) = item.split_once('/').map_or((item, None), |(a, b)| (a, Some(b)));
        let is_any = matches!(range, "*" | "?");
        if !is_any && !range.splitn(2, '-').all(is_value) {
            return Err(format!("has {item:?} as its {name}, which Kubernetes does not take"));
        }
        items.push(match step {
            // A day field restricts nothing if any of its items is a plain `*`.
            None | Some("1") if is_any => return Ok("*".into()),
            None => range.into(),
            Some(step) if is_any => format!("*/{step}"),
            Some(step) if range.contains('-') => format!("{range}/{step}"),
            Some(step) => format!("{range}-{highest}/{step}"),
        });
    }
    Ok(items.join(","))
}

#[cfg(test)]
mod tests {
    use chrono_tz::{America::New_York, Australia::Lord_Howe, UTC};

    use super::*;

    /// The next three runs, as `MM-DD HH:MM` in UTC.
    fn runs(cron: &str, zone: Tz, after: &str) -> String {
        let schedule = Schedule::parse(cron, zone).unwrap();
        let runs = schedule.runs_after(after.parse().unwrap()).take(3);
        runs.map(|run| run.format("%m-%d %H:%M").to_string()).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn a_schedule_means_what_it_does_in_kubernetes() {
        // A Monday.
        let after = "2026-06-01T01:00:00.250Z";
        for (cron, expected) in [
            ("0 1 * * *", "06-02 01:00, 06-03 01:00, 06-04 01:00"),
            ("0 1 ? * ?", "06-02 01:00, 06-03 01:00, 06-04 01:00"),
            ("0 0 * * 0", "06-07 00:00, 06-14 00:00, 06-21 00:00"),
            ("@weekly", "06-07 00:00, 06-14 00:00, 06-21 00:00"),
            ("@midnight", "06-02 00:00, 06-03 00:00, 06-04 00:00"),
            ("0 0 3 * fri", "06-03 00:00, 06-05 00:00, 06-12 00:00"),
            ("0 0 */10 * fri", "06-05 00:00, 06-11 00:00, 06-12 00:00"),
            ("0 0 */1 * fri", "06-05 00:00, 06-12 00:00, 06-19 00:00"),
            ("0 0 * * 5/2", "06-05 00:00, 06-12 00:00, 06-19 00:00"),
            ("0 0 * Jul,DEC wed-Thu", "07-01 00:00, 07-02 00:00, 07-08 00:00"),
            ("5/25 ? * * *", "06-01 01:05, 06-01 01:30, 06-01 01:55"),
            ("@every 1h30m", "06-01 01:30, 06-01 03:00, 06-01 04:30"),
        ] {
            assert_eq!(runs(cron, UTC, after), expected, "{cron}");
        }
    }

    #[test]
    fn what_kubernetes_refuses_is_refused_with_a_hint() {
        for (cron, hint) in [
            ("0 0 1 * * *", "seconds"),
            ("0", "quote it"),
            ("", "five fields"),
            ("CRON_TZ=UTC 0 1 * * *", "--time-zone"),
            ("0 0 L * *", "day of the month"),
            ("0 0 * * 5#2", "day of the week"),
            ("0 24 * * *", "hour 0-23"),
            ("*/0 * * * *", "not valid"),
            ("0 0 30 2 *", "never comes"),
            ("@reboot", "@daily"),
            ("@every 0s", "a second or more"),
            ("@every 999999999999y", "a second or more"),
        ] {
            let error = Schedule::parse(cron, UTC).unwrap_err().to_string();
            assert!(error.contains(hint), "{cron}: {error}");
        }
    }

    #[test]
    fn a_time_that_spring_skips_runs_once_when_the_clock_has_jumped() {
        // 02:00 becomes 03:00 at 07:00 UTC.
        let spring = |cron, after| runs(cron, New_York, after);
        let daily = spring("30 2 * * *", "2026-03-07T00:00:00Z");
        assert_eq!(daily, "03-07 07:30, 03-08 07:00, 03-09 06:30");
        let twice = spring("15,45 2 * * *", "2026-03-08T00:00:00Z");
        assert_eq!(twice, "03-08 07:00, 03-09 06:15, 03-09 06:45");
        let hourly = spring("30 * * * *", "2026-03-08T06:00:00Z");
        assert_eq!(hourly, "03-08 06:30, 03-08 07:30, 03-08 08:30");
        let half_an_hour = runs("15 2 * * *", Lord_Howe, "2026-10-02T00:00:00Z");
        assert_eq!(half_an_hour, "10-02 15:45, 10-03 15:30, 10-04 15:15");
    }

    #[test]
    fn a_time_that_autumn_repeats_runs_once_and_an_hourly_schedule_loses_no_hour() {
        // 02:00 becomes 01:00 at 06:00 UTC.
        let autumn = |cron, after| runs(cron, New_York, after);
        let daily = autumn("30 1 * * *", "2026-10-31T00:00:00Z");
        assert_eq!(daily, "10-31 05:30, 11-01 05:30, 11-02 06:30");
        let restarted = autumn("30 1 * * *", "2026-11-01T06:10:00Z");
        assert_eq!(restarted, "11-02 06:30, 11-03 06:30, 11-04 06:30");
        let hourly = autumn("30 * * * *", "2026-11-01T05:00:00Z");
        assert_eq!(hourly, "11-01 05:30, 11-01 06:30, 11-01 07:30");
        let often = autumn("*/20 * * * *", "2026-11-01T05:30:00Z");
        assert_eq!(often, "11-01 05:40, 11-01 06:00, 11-01 06:20");
    }
}
