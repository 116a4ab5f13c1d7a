//! Whether a bucket's lifecycle rules delete or freeze what the archiver relies on.

use anyhow::{Result, bail};

use super::{Finding, ok, skipped, warning};
use crate::{
    secondary::keys,
    store::{LifecycleEffect, LifecycleRule},
    text::count,
};

/// An entry is far smaller than this, so a rule for larger objects spares it.
const ENTRY_BYTES: u64 = 16 << 10;
const ARCHIVE_ENDS: &[&str] = &[".tar", ".gz", ".zst", ".age"];
/// An archive's key goes on with a commit's number, padded with zeros.
const ARCHIVE_START: &str = "backups/0";

pub(super) fn check(rules: Option<Vec<LifecycleRule>>) -> Result<Finding> {
    let Some(rules) = rules else {
        return skipped("they cannot be read; make sure that none deletes or freezes the backups");
    };
    let (mut failures, mut warnings) = (Vec::new(), Vec::new());
    for rule in &rules {
        let reached = reached_by(rule);
        let when = rule
            .after_days
            .map_or("by date".into(), |days| format!("after {}", count(days as usize, "day")));
        let (name, what) = (&rule.name, reached.join(", "));
        match &rule.effect {
            _ if reached.is_empty() => {}
            LifecycleEffect::ExpireOldVersions => {}
            LifecycleEffect::Delete => {
                failures
                    .push(format!("rule {name} deletes {what} {when}, whatever retention keeps"));
            }
            LifecycleEffect::Freeze(class) => {
                let list = if reached == ["archives"] { &mut warnings } else { &mut failures };
                list.push(format!("rule {name} freezes {what} in {class} {when}"));
            }
        }
    }
    if !failures.is_empty() {
        bail!(
            "{}; keep such rules off this prefix, and use retention and --storage-class instead",
            failures.join("; ")
        );
    }
    if warnings.is_empty() {
        return ok("none deletes or freezes the backups");
    }
    warning(format!("{}, so a restore may first wait for a thaw", warnings.join("; ")))
}

fn reached_by(rule: &LifecycleRule) -> Vec<&'static str> {
    let kinds = [
        ("archives", rule.reaches(ARCHIVE_START, ARCHIVE_ENDS, u64::MAX)),
        ("their entries", rule.reaches(ARCHIVE_START, &[".json"], ENTRY_BYTES)),
        ("the index", rule.reaches(keys::INDEX, &[".json"], u64::MAX)),
        ("WAL", rule.reaches("wal/0", &[".chunk", ".pack"], u64::MAX)),
    ];
    kinds.into_iter().filter_map(|(kind, is_reached)| is_reached.then_some(kind)).collect()
}
