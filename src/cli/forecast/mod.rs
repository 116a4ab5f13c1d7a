//! `archiver forecast`

mod describe;
mod providers;

use anyhow::Result;
use chrono::Utc;
use chrono_tz::Tz;
use clap::value_parser;

use super::{output::Output, retention::RetentionArgs};
use crate::{
    ops::forecast::{self, Options},
    pipeline::blocking,
    schedule::{Schedule, parse_zone},
    store::Class,
    time::{self, Time},
};

const EXAMPLES: &str = "\
Examples:
  archiver forecast --size 2GB --storage-class GLACIER_IR --window-days 90
  archiver forecast --provider gcs --schedule @hourly --gfs-daily 7 --gfs-monthly 12
  archiver forecast --config archiver.toml --size 500MB";

/// Show what a policy will keep and cost. Needs no store
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The size of one archive, as `list` shows it: 500MB, 2GiB
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = size)]
    size: u64,
    /// When backups are made
    #[arg(long, value_name = "CRON", default_value = "@daily")]
    schedule: String,
    /// The zone that the schedule is in
    #[arg(long, value_name = "TZ", default_value = "UTC", value_parser = parse_zone)]
    time_zone: Tz,
    /// How far to look ahead
    #[arg(long, value_name = "N", default_value = "24", value_parser = value_parser!(u32).range(1..=600))]
    months: u32,
    /// When the store starts, empty [default: now]
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    start: Option<Time>,
    /// How often an archive is read whole: by a restore, a drill or a verify
    #[arg(long, value_name = "N", default_value = "1", value_parser = amount)]
    restores_per_year: f64,
    /// Each archive is locked for N days
    #[arg(long, value_name = "N", value_parser = super::spellings::days)]
    lock_days: Option<u32>,
    #[command(flatten)]
    providers: providers::Args,
    #[command(flatten)]
    prices: Prices,
    #[command(flatten)]
    retention: RetentionArgs,
}

#[derive(clap::Args)]
#[command(
    next_help_heading = "Prices (in dollars, in place of the estimates for the chosen class)"
)]
struct Prices {
    /// For a GB that is stored for a month
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    storage_price: Option<f64>,
    /// For a GB that is read back
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    retrieval_price: Option<f64>,
    /// For 1,000 writes
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    write_price: Option<f64>,
    /// For 1,000 reads
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    read_price: Option<f64>,
    /// For a GB that leaves the primary, whatever the class
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    egress_price: Option<f64>,
}

impl Args {
    pub async fn run(self, out: &Output) -> Result<()> {
        let (provider, class) = self.providers.secondary()?;
        let options = Options {
            size: self.size,
            schedule: Schedule::parse(&self.schedule, self.time_zone)?,
            start: self.start.unwrap_or_else(Utc::now),
            months: self.months,
            policy: self.retention.policy()?,
            lock_days: self.lock_days,
            restores_per_year: self.restores_per_year,
            provider,
            class: self.prices.apply(class),
            primary: self.providers.primary()?,
            egress_price: self.prices.egress_price,
        };
        let (report, options) =
            blocking::run(move |_| Ok((forecast::run(&options)?, options))).await?;
        out.show(&report, |report| describe::report(report, &options))
    }
}

impl Prices {
    fn apply(&self, class: &Class) -> Class {
        Class {
            per_gb_month: self.storage_price.unwrap_or(class.per_gb_month),
            retrieval_per_gb: self.retrieval_price.unwrap_or(class.retrieval_per_gb),
            per_1000_writes: self.write_price.unwrap_or(class.per_1000_writes),
            per_1000_reads: self.read_price.unwrap_or(class.per_1000_reads),
            ..*class
        }
    }
}

fn amount(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_start_matches('$').parse::<f64>().ok();
    let number = number.filter(|number| (0.0..=1e6).contains(number)).map(f64::abs);
    number.ok_or_else(|| "give a number from 0 to 1000000, such as 0.02".into())
}

fn size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[number.len()..];
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let (unit, base) = match unit.strip_suffix('i') {
        Some(unit) if !unit.is_empty() => (unit, 1024_f64),
        _ => (unit, 1000_f64),
    };
    let power = (0..).zip(["", "k", "m", "g", "t"]).find(|(_, name)| *name == unit);
    let bytes = power.zip(number.trim().parse::<f64>().ok());
    let bytes = bytes.map(|((power, _), number)| (number * base.powi(power)).round());
    let bytes = bytes.filter(|bytes| (1.0..=50e12).contains(bytes)).map(|bytes| bytes as u64);
    bytes.ok_or_else(|| "give a size from 1B to 50TB, such as 500MB or 1.5GiB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_decimal_and_binary_units() {
        let sizes = ["512", "5.2 MB", "500m", "1.5GiB", "2Ki"].map(|text| size(text).unwrap());
        assert_eq!(sizes, [512, 5_200_000, 500_000_000, 3 << 29, 2048]);
        for bad in ["", "0", "-1GB", "GB", "1,5GB", "1iB", "nan", "inf", "1e99", "5 éB"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}
