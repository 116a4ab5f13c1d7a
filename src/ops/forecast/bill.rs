//! What a history of backups costs in one storage class.

use serde::Serialize;

use super::{MONTH_SECONDS, Options};
use crate::store::{Class, MIN_PART_BYTES, RANGE_BYTES};

const GB: f64 = (1u64 << 30) as f64;
const DAY_SECONDS: i64 = 86_400;
/// The requests of a run and its prune, other than for the archive. The entry, the index twice,
/// the write probe's four and four listings are all billed as writes.
const SMALL_WRITES: f64 = 11.0;
const SMALL_READS: f64 = 4.0;

/// In dollars.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Cost {
    pub storage: f64,
    pub early_deletion: f64,
    pub requests: f64,
    pub egress: f64,
    pub restores: f64,
    pub total: f64,
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Month {
    /// How many backups were made in it.
    pub created: usize,
    /// How many the store holds at its end.
    pub held: usize,
    /// How many of those no rule wants.
    pub blocked: usize,
    pub cost: Cost,
}

/// One restore, to a machine outside the provider.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Restore {
    pub thaw_tier: Option<&'static str>,
    pub wait: Option<&'static str>,
    /// With the requests.
    pub retrieval: f64,
    pub egress: f64,
    pub total: f64,
}

impl Cost {
    pub(super) fn mean(months: &[Month]) -> Self {
        let mean = |part: fn(&Self) -> f64| {
            months.iter().map(|month| part(&month.cost)).sum::<f64>() / months.len() as f64
        };
        Self {
            storage: mean(|cost| cost.storage),
            early_deletion: mean(|cost| cost.early_deletion),
            requests: mean(|cost| cost.requests),
            egress: mean(|cost| cost.egress),
            restores: mean(|cost| cost.restores),
            total: mean(|cost| cost.total),
        }
    }
}

/// `runs` are in seconds from the start, and `expiries` has the run at which each backup expires.
pub(super) fn months(
    options: &Options,
    class: &Class,
    runs: &[i64],
    expiries: &[usize],
) -> Vec<Month> {
    let month_of = |time: i64| (time / MONTH_SECONDS) as usize;
    let per_second =
        options.size.max(class.min_bytes) as f64 / GB * class.per_gb_month / MONTH_SECONDS as f64;
    let hold = i64::from(options.hold_days(class)) * DAY_SECONDS;
    let minimum = i64::from(class.min_days) * DAY_SECONDS;

    // A backup is billed from its creation to the last month, less the time after its deletion.
    let mut months = vec![Month::default(); options.months as usize];
    let mut changes = vec![Change::default(); months.len()];
    let mut first_free = 0;
    for (&created, &expiry) in runs.iter().zip(expiries) {
        months[month_of(created)].created += 1;
        changes[month_of(created)].count(1, created);
        while runs.get(first_free).is_some_and(|&run| run < created + hold) {
            first_free += 1;
        }
        if let Some(&expired) = runs.get(expiry) {
            changes[month_of(expired)].blocked += 1;
        }
        if let Some(&deleted) = runs.get(expiry.max(first_free)) {
            let change = &mut changes[month_of(deleted)];
            change.count(-1, deleted);
            change.blocked -= 1;
            change.unused_seconds += (created + minimum - deleted).max(0);
        }
    }

    let restore = restores(options, class).swap_remove(0);
    let (mut held, mut blocked) = (0, 0);
    for (month, change) in months.iter_mut().zip(changes) {
        let cost = &mut month.cost;
        cost.storage = (held * MONTH_SECONDS + change.seconds) as f64 * per_second;
        cost.early_deletion = change.unused_seconds as f64 * per_second;
        cost.requests = month.created as f64 * requests_of_a_backup(options, class);
        cost.egress = month.created as f64 * options.size as f64 / GB * options.egress_per_gb();
        cost.restores = restore.total * options.restores_per_year / 12.0;
        cost.total =
            cost.storage + cost.early_deletion + cost.requests + cost.egress + cost.restores;
        held += change.held;
        blocked += change.blocked;
        (month.held, month.blocked) = (held as usize, blocked as usize);
    }
    months
}

/// What one month's runs did.
#[derive(Clone, Default)]
struct Change {
    held: i64,
    blocked: i64,
    /// Seconds of storage in the month, beyond those of the backups that it began with.
    seconds: i64,
    /// What was left of the minimum duration of the backups that were deleted.
    unused_seconds: i64,
}

impl Change {
    fn count(&mut self, backups: i64, time: i64) {
        self.held += backups;
        self.seconds += backups * (MONTH_SECONDS - time % MONTH_SECONDS);
    }
}

fn requests_of_a_backup(options: &Options, class: &Class) -> f64 {
    let usual = usual_class(options, class);
    // A multipart upload has a start and its parts before the request that makes the object.
    let parts = options.size.div_ceil(MIN_PART_BYTES);
    let earlier = if parts > 1 { parts as f64 + 1.0 } else { 0.0 };
    // The parts of an archive that will be frozen are not frozen themselves.
    let part_class = if class.thaws.is_empty() { class } else { usual };
    let primary = options.primary.map_or(0.0, |primary| primary.classes()[0].per_1000_reads);
    let thousandths = class.per_1000_writes
        + earlier * part_class.per_1000_writes
        + SMALL_WRITES * usual.per_1000_writes
        + SMALL_READS * usual.per_1000_reads
        + ranges(options) * primary;
    thousandths / 1000.0
}

/// Each way to read one backup. There is at least one, and the usual one is first.
pub(super) fn restores(options: &Options, class: &Class) -> Vec<Restore> {
    let size = options.size as f64 / GB;
    // What is read after a thaw is a copy in the usual class.
    let requests = match class.thaws {
        [] => ranges(options) * class.per_1000_reads,
        _ => class.per_1000_reads + ranges(options) * usual_class(options, class).per_1000_reads,
    };
    let priced = |thaw_tier, wait, per_gb: f64| {
        let retrieval = size * per_gb + requests / 1000.0;
        let egress = size * options.provider.egress_per_gb();
        Restore { thaw_tier, wait, retrieval, egress, total: retrieval + egress }
    };
    let usual = class.thaw("standard");
    let first = priced(usual.map(|it| it.tier), usual.map(|it| it.wait), class.retrieval_per_gb);
    let others = class.thaws.iter().filter(|thaw| Some(*thaw) != usual);
    let others = others.map(|thaw| priced(Some(thaw.tier), Some(thaw.wait), thaw.per_gb));
    std::iter::once(first).chain(others).collect()
}

/// The class of the small objects, with the given prices if `class` is that one.
fn usual_class<'a>(options: &Options, class: &'a Class) -> &'a Class {
    let usual = &options.provider.classes()[0];
    if usual.name == class.name { class } else { usual }
}

fn ranges(options: &Options) -> f64 {
    options.size.div_ceil(RANGE_BYTES) as f64
}
