//! Times as the stored formats spell them.

use std::{fmt, time::Duration};

use chrono::{DateTime, Datelike, SecondsFormat, SubsecRound, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

pub(crate) type Time = DateTime<Utc>;

/// A stored RFC 3339 time. It keeps its spelling, so rewriting a file changes no other's entry.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Stamp {
    time: Time,
    text: Box<str>,
}

impl Stamp {
    pub fn time(&self) -> Time {
        self.time
    }
}

impl PartialEq for Stamp {
    fn eq(&self, other: &Self) -> bool {
        self.time == other.time
    }
}

impl From<Time> for Stamp {
    fn from(time: Time) -> Self {
        // RFC 3339 ends with the year 9999, and what is written must read back.
        let last = DateTime::from_timestamp_millis(253_402_300_799_999).unwrap_or(time);
        let time = time.trunc_subsecs(3).min(last);
        Self { time, text: time.to_rfc3339_opts(SecondsFormat::Millis, true).into() }
    }
}

impl TryFrom<String> for Stamp {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match DateTime::parse_from_rfc3339(&text) {
            Ok(time) => Ok(Self { time: time.to_utc(), text: text.into() }),
            Err(_) => Err(format!("{text:?} is not a time such as 2026-06-13T02:00:05.123Z")),
        }
    }
}

impl From<Stamp> for String {
    fn from(stamp: Stamp) -> Self {
        stamp.text.into()
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Serializes a report's time the way the index spells its own.
pub(crate) fn serialize<S: serde::Serializer>(time: &Time, out: S) -> Result<S::Ok, S::Error> {
    Stamp::from(*time).serialize(out)
}

pub(crate) fn days_after(time: Time, days: u32) -> Time {
    time.checked_add_signed(TimeDelta::days(days.into())).unwrap_or(Time::MAX_UTC)
}

pub(crate) fn days_before(time: Time, days: u32) -> Time {
    time.checked_sub_signed(TimeDelta::days(days.into())).unwrap_or(Time::MIN_UTC)
}

/// Reads a time as people paste it from RFC 3339, psql, JavaScript and logs, or as `15m ago`.
///
/// It must carry its offset. A zone's abbreviation will not do: `CST` is three different zones.
pub(crate) fn parse(text: &str) -> Result<Time, String> {
    if text.to_lowercase().contains("ago")
        && has_ambiguous_unit(text.trim_end().trim_end_matches(['a', 'g', 'o', 'A', 'G', 'O']))
    {
        return Err("M is ambiguous; write \"1min ago\" or \"1 month ago\"".into());
    }
    parse_at(text, Utc::now()).ok_or_else(|| {
        "give a time with UTC or an offset in digits, such as 2026-06-13T14:32:00Z or \
         \"2026-06-13 14:32:00-04\", seconds or milliseconds since 1970, or an age such as \
         \"15m ago\""
            .into()
    })
}

/// Whether a duration has an `M`, which is months to some tools and minutes to others. After hours
/// it can only be minutes.
pub(crate) fn has_ambiguous_unit(duration: &str) -> bool {
    let units = duration.split(|it: char| !it.is_ascii_alphabetic());
    units.take_while(|unit| !unit.starts_with(['h', 'H'])).any(|unit| unit == "M")
}

/// Seconds, or milli-, micro- or nanoseconds, since 1970. From 2001 on, the number of digits tells
/// which, and no date that is written without separators has as many.
fn parse_epoch(text: &str) -> Option<Time> {
    let text = text.strip_prefix('@').unwrap_or(text);
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = format!("{whole}{fraction}000000000");
    if ![10, 13, 16, 19].contains(&whole.len()) || !digits.bytes().all(|it| it.is_ascii_digit()) {
        return None;
    }
    DateTime::from_timestamp(digits[..10].parse().ok()?, digits[10..19].parse().ok()?)
}

fn parse_at(text: &str, now: Time) -> Option<Time> {
    let text = text.trim().trim_matches(['"', '\'', '[', ']']).trim();
    if let Some(age) = text.to_lowercase().strip_suffix("ago") {
        // Lowered first: humantime would take `15M` for months.
        let age = TimeDelta::from_std(humantime::parse_duration(age.trim()).ok()?).ok()?;
        return now.checked_sub_signed(age).filter(|time| time.year() >= 0);
    }
    if let Some(time) = parse_epoch(text) {
        return Some(time);
    }
    // JavaScript prints `GMT-0400 (Eastern Daylight Time)`.
    let text = text.split_once(" (").filter(|_| text.ends_with(')')).map_or(text, |it| it.0);
    let mut text = text.to_uppercase().replace('\u{2212}', "-");
    // Not `GMT-4`, which is east of Greenwich to Postgres and west of it to a browser.
    if let Some((rest, offset)) = text.split_once("GMT").or(text.split_once("UTC"))
        && offset.starts_with(['+', '-'])
        && offset.len() >= "+0000".len()
    {
        text = format!("{rest}{offset}");
    }
    if text.get(10..11) == Some("T") {
        text.replace_range(10..11, " ");
    }
    // Go prints the zone's name after its offset.
    if let Some((rest, name)) = text.rsplit_once(' ')
        && name.bytes().all(|byte| byte.is_ascii_alphabetic())
        && rest.rsplit(' ').next().is_some_and(|offset| offset.starts_with(['+', '-']))
    {
        text.truncate(rest.len());
    }
    if let Some(rest) = ["UTC", "GMT", "Z"].iter().find_map(|utc| text.strip_suffix(utc)) {
        text = format!("{rest}+00");
    }
    let formats = [
        "%Y-%m-%d %H:%M:%S%.f %#z",
        "%Y-%m-%d %H:%M %#z",
        "%Y/%m/%d %H:%M:%S%.f %#z",
        "%d/%b/%Y:%H:%M:%S %#z",
        "%a, %d %b %Y %H:%M:%S %#z",
        "%a %Y-%m-%d %H:%M:%S%.f %#z",
        "%a %b %d %Y %H:%M:%S %#z",
        "%Y-%m-%d %H-%M-%S %#z",
        "%Y%m%dT%H%M%S%#z",
    ];
    let with_point = text.replace(',', ".");
    let read = |format| {
        DateTime::parse_from_str(&text, format)
            .or_else(|_| DateTime::parse_from_str(&with_point, format))
    };
    let time = formats.into_iter().find_map(|format| read(format).ok())?;
    (1000..=9999).contains(&time.year()).then(|| time.to_utc())
}

/// A time for people: `2026-06-13 02:00:05 UTC`.
pub(crate) fn show(time: Time) -> String {
    time.format("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// The two largest units of a duration: `3d 4h`.
pub(crate) fn roughly(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let parts = [(86_400, u64::MAX, 'd'), (3600, 24, 'h'), (60, 60, 'm'), (1, 60, 's')]
        .map(|(unit, wrap, letter)| (seconds / unit % wrap, letter));
    let shown = parts.iter().skip_while(|part| part.0 == 0).take(2).filter(|part| part.0 > 0);
    let words: Vec<_> = shown.map(|(number, letter)| format!("{number}{letter}")).collect();
    if words.is_empty() { "0s".into() } else { words.join(" ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pasted_times_are_read_and_doubtful_ones_refused() {
        let time = |text| DateTime::parse_from_rfc3339(text).unwrap().to_utc();
        let now = time("2026-06-13T18:47:00Z");
        for text in [
            "2026-06-13T18:32:00Z",
            "2026-06-13t18:32z",
            "2026-06-13 14:32:00-04",
            "2026-06-13 18:32:00.000 UTC",
            "2026-06-14 00:02:00,000 +05:30",
            " '2026-06-13 14:32:00 -0400 EDT' ",
            "[13/Jun/2026:20:32:00 +0200]",
            "Sat, 13 Jun 2026 18:32:00 GMT",
            "Sat 2026-06-13 18:32:00 UTC",
            "Sat Jun 13 2026 14:32:00 GMT-0400 (Eastern Daylight Time)",
            "Sun Jun 14 2026 00:02:00 GMT+0530 (インド標準時)",
            "Sat Jun 13 2026 18:32:00 GMT+0000",
            "2026-06-13 20:32:00 UTC+02:00",
            "2026-06-13T18-32-00Z",
            "20260613T183200Z",
            "1781375520",
            "@1781375520.000",
            "1781375520000",
            "1781375520000000",
            "0H15M ago",
            "15m ago",
            "15 minutes ago",
        ] {
            assert_eq!(parse_at(text, now), Some(time("2026-06-13T18:32:00Z")), "{text}");
        }
        for text in [
            "",
            "ago",
            "2026-06-13",
            "2026-06-13 14:32:00",
            "2026-06-13 14:32:00 EDT",
            "26-06-13 14:32Z",
            "2026-06-13 14:32:00 GMT-4",
            "Sat Jun 13 2026 14:32:00 (Eastern Daylight Time)",
            "20260613",
            "202606131432",
            "20260613143200",
        ] {
            assert_eq!(parse_at(text, now), None, "{text}");
        }
    }
}
