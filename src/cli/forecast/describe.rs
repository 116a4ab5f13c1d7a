//! A forecast as text.

use crate::{
    cli::output::table,
    ops::forecast::{ClassCost, Cost, Month, Options, Report, Restore},
    text,
};

const MAX_ROWS: usize = 12;
const BAR_WIDTH: usize = 20;

pub(super) fn report(report: &Report, options: &Options) -> Vec<String> {
    let Report { provider, storage_class, prices_as_of, .. } = report;
    let size = text::size(report.size_bytes);
    let title =
        format!("Backups of {size} on {}, in {storage_class} on {provider}", options.schedule);
    let mut footer = vec![
        egress(report, options),
        format!(
            "Prices are estimates from US list prices of {prices_as_of}; see --help to set yours."
        ),
    ];
    footer.extend(report.warnings.iter().map(|warning| format!("Note: {warning}.")));
    [vec![title], chart(report), summary(report), comparison(report, options), footer]
        .join(&String::new())
}

fn chart(report: &Report) -> Vec<String> {
    let months = &report.months;
    let max_held = months.iter().map(|month| month.held).max().unwrap_or(0).max(1);
    let max_cost = months.iter().map(|month| month.cost.total).fold(f64::MIN_POSITIVE, f64::max);
    let bar = |share: f64| "#".repeat((share * BAR_WIDTH as f64).ceil() as usize);
    let step = months.len().div_ceil(MAX_ROWS);
    let is_shown = |number: usize| number == 1 || (months.len() - number).is_multiple_of(step);
    let row = |(number, month): (usize, &Month)| {
        [
            number.to_string(),
            month.held.to_string(),
            text::size(report.size_bytes.saturating_mul(month.held as u64)),
            bar(month.held as f64 / max_held as f64),
            dollars(month.cost.total),
            bar(month.cost.total / max_cost),
        ]
    };
    let rows = (1..).zip(months).filter(|(number, _)| is_shown(*number)).map(row);
    table([">MONTH", ">HELD", ">STORED", "", ">COST", ""], rows)
}

fn summary(report: &Report) -> Vec<String> {
    let Cost { storage, early_deletion, requests, egress, restores, total } = report.per_month;
    let parts = [
        ("storage", storage),
        ("early deletion", early_deletion),
        ("requests", requests),
        ("egress", egress),
        ("restores", restores),
    ];
    let parts = parts.iter().filter(|(_, cost)| *cost > 0.0);
    let parts: Vec<_> = parts.map(|(name, cost)| format!("{name} {}", dollars(*cost))).collect();
    let (from, to) = (report.mean_from_month, report.months.len());
    let span = if from == to { format!("month {to}") } else { format!("months {from} to {to}") };
    let mut lines = vec![format!("A month costs {} (the mean of {span})", dollars(total))];
    lines.extend((!parts.is_empty()).then(|| format!("  {}", parts.join(", "))));
    if let Some(Month { held, blocked: blocked @ 1.., .. }) = report.months.last() {
        lines.push(format!(
            "Of the {held} held at the end, {blocked} only wait out a minimum duration or a lock"
        ));
    }
    lines.extend(report.restores.iter().map(restore));
    lines
}

fn restore(restore: &Restore) -> String {
    let [total, retrieval, egress] =
        [restore.total, restore.retrieval, restore.egress].map(dollars);
    let when = match restore.thaw_tier.zip(restore.wait) {
        Some((tier, wait)) => format!("and its {tier} thaw takes {wait}"),
        None => "and starts at once".into(),
    };
    format!("One restore costs {total} (retrieval {retrieval}, egress {egress}) {when}")
}

fn comparison(report: &Report, options: &Options) -> Vec<String> {
    let row = |class: &ClassCost| {
        let is_chosen = class.storage_class == options.class.name;
        let marks = [(is_chosen, "chosen"), (class.cheapest, "cheapest")];
        let marks: Vec<_> = marks.iter().filter(|it| it.0).map(|it| it.1).collect();
        [
            class.storage_class.into(),
            class.min_days.to_string(),
            class.held.to_string(),
            dollars(class.per_month.total),
            dollars(class.restore.total),
            class.restore.wait.unwrap_or("none").into(),
            if marks.is_empty() { String::new() } else { format!("<- {}", marks.join(", ")) },
        ]
    };
    let headings = ["CLASS", ">MIN DAYS", ">HELD", ">A MONTH", ">A RESTORE", "WAIT", ""];
    table(headings, report.classes.iter().map(row))
}

fn egress(report: &Report, options: &Options) -> String {
    let price = report.egress_per_gb;
    match options.primary {
        _ if options.egress_price.is_some() => format!("Egress from the primary is ${price} a GB."),
        Some(primary) if price > 0.0 => {
            format!("Egress is ${price} a GB, for a primary on {primary} (--primary-provider).")
        }
        Some(primary) if primary == options.provider && primary.egress_per_gb() > 0.0 => {
            "No egress is counted, for a primary in the same provider and region.".into()
        }
        _ => "No egress from the primary is counted.".into(),
    }
}

/// Small databases cost fractions of a cent, and their classes must still be told apart.
fn dollars(amount: f64) -> String {
    match amount {
        0.0 | 0.1.. => format!("${amount:.2}"),
        0.0001.. => format!("${amount:.4}"),
        _ => "<$0.0001".into(),
    }
}
