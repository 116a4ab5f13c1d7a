//! What a policy will keep and cost. Pure: it needs no store, and makes no request.

mod bill;
mod expiry;

use anyhow::Result;
use chrono::TimeDelta;
use serde::Serialize;

pub(crate) use self::bill::{Cost, Month, Restore};
use crate::{
    error::usage,
    retention::Policy,
    schedule::Schedule,
    store::{Class, PRICES_AS_OF, Provider},
    time::{self, Time},
};

/// A twelfth of a year, as the providers' own calculators count it.
const MONTH_SECONDS: i64 = 730 * 3600;
/// A backup every minute for ten years.
const MAX_RUNS: usize = 5_256_000;

pub(crate) struct Options {
    /// Of each archive.
    pub size: u64,
    pub schedule: Schedule,
    pub start: Time,
    /// At least 1.
    pub months: u32,
    pub policy: Policy,
    pub lock_days: Option<u32>,
    pub restores_per_year: f64,
    pub provider: Provider,
    /// One of the provider's, perhaps with other prices.
    pub class: Class,
    /// `None` where reading the primary is free.
    pub primary: Option<Provider>,
    pub egress_price: Option<f64>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Report {
    pub provider: String,
    pub storage_class: &'static str,
    pub size_bytes: u64,
    #[serde(serialize_with = "time::serialize")]
    pub start: Time,
    pub prices_as_of: &'static str,
    pub egress_per_gb: f64,
    pub months: Vec<Month>,
    /// The mean of the months from `mean_from_month` on, when the store has had time to fill.
    pub per_month: Cost,
    pub mean_from_month: usize,
    pub restores: Vec<Restore>,
    pub classes: Vec<ClassCost>,
    pub warnings: Vec<String>,
}

/// The same backups in one class.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ClassCost {
    pub storage_class: &'static str,
    pub min_days: u32,
    /// At the end.
    pub held: usize,
    pub per_month: Cost,
    pub restore: Restore,
    pub cheapest: bool,
}

impl Options {
    /// For how long a prune leaves a backup that no rule wants, counted from its creation.
    fn hold_days(&self, class: &Class) -> u32 {
        let minimum = self.policy.min_storage_days.unwrap_or(class.min_days);
        let guard = if self.policy.no_min_storage_guard { 0 } else { minimum };
        guard.max(self.lock_days.unwrap_or(0))
    }

    fn egress_per_gb(&self) -> f64 {
        let elsewhere = self.primary.filter(|primary| *primary != self.provider);
        self.egress_price.or(elsewhere.map(Provider::egress_per_gb)).unwrap_or(0.0)
    }

    fn runs(&self) -> Result<Vec<Time>> {
        let Self { schedule, months, .. } = self;
        let end = self.start + TimeDelta::seconds(i64::from(*months) * MONTH_SECONDS);
        let runs = schedule.runs_after(self.start - TimeDelta::nanoseconds(1));
        let runs: Vec<_> = runs.take_while(|run| *run < end).take(MAX_RUNS + 1).collect();
        match runs.len() {
            0 => Err(usage!("the schedule {schedule} has no run so soon; give more --months")),
            1..=MAX_RUNS => Ok(runs),
            _ => Err(usage!(
                "the schedule {schedule} has over {MAX_RUNS} runs in that time; give fewer --months"
            )),
        }
    }
}

pub(crate) fn run(options: &Options) -> Result<Report> {
    let runs = options.runs()?;
    let expiries = expiry::expiries(&runs, &options.policy);
    let seconds: Vec<_> = runs.iter().map(|run| (*run - options.start).num_seconds()).collect();
    let months_in = |class: &Class| bill::months(options, class, &seconds, &expiries);
    let first_steady_month = options.months as usize / 2;

    let in_class = |listed: &Class| {
        let is_chosen = listed.name == options.class.name;
        let class = if is_chosen { &options.class } else { listed };
        let months = (is_chosen || !class.niche).then(|| months_in(class))?;
        Some(ClassCost {
            storage_class: class.name,
            min_days: class.min_days,
            held: months.last()?.held,
            per_month: Cost::mean(&months[first_steady_month..]),
            restore: bill::restores(options, class).swap_remove(0),
            cheapest: false,
        })
    };
    let mut classes: Vec<_> = options.provider.classes().iter().filter_map(in_class).collect();
    let cheapest =
        classes.iter_mut().min_by(|a, b| a.per_month.total.total_cmp(&b.per_month.total));
    if let Some(cheapest) = cheapest {
        cheapest.cheapest = true;
    }

    let months = months_in(&options.class);
    Ok(Report {
        provider: options.provider.to_string(),
        storage_class: options.class.name,
        size_bytes: options.size,
        start: options.start,
        prices_as_of: PRICES_AS_OF,
        egress_per_gb: options.egress_per_gb(),
        per_month: Cost::mean(&months[first_steady_month..]),
        mean_from_month: first_steady_month + 1,
        restores: bill::restores(options, &options.class),
        warnings: warnings(options, &runs),
        months,
        classes,
    })
}

fn warnings(options: &Options, runs: &[Time]) -> Vec<String> {
    let Options { policy, class, provider, .. } = options;
    let interval = (runs[runs.len() - 1] - runs[0]) / (runs.len() as i32 - 1).max(1);
    let min_days = policy.min_storage_days.unwrap_or(class.min_days);
    let churn = policy.churn_warning(min_days, interval).filter(|_| runs.len() > 1);
    let longest = provider.classes().iter().map(|class| class.min_days).max().unwrap_or(0);
    let is_short = i64::from(options.months / 2) * MONTH_SECONDS < i64::from(longest) * 86_400;
    let mut warnings = Vec::from_iter(churn);
    if !policy.has_rules() {
        warnings.push("no retention rule is set, so the cost grows without end".into());
    }
    if is_short {
        warnings.push(format!(
            "the forecast is too short for a minimum of {longest} days to show in full, which \
             flatters cold classes; give more --months"
        ));
    }
    warnings.extend(provider.price_warning().map(String::from));
    warnings
}
