//! A user who pins and unpins, and the rule that no pinned backup is let go.

use anyhow::{Result, ensure};

use super::harness::Harness;
use crate::{
    catalog::target::Target,
    error::{self, ErrorKind},
    ops::pin::{pin, unpin},
    secondary::{Secondary, index::Index, pins::Pin},
};

/// Pins the newest backup under a new name, or removes the oldest pin if there are two.
pub(super) async fn pin_or_unpin(harness: &Harness, secondary: &Secondary) -> Result<()> {
    let oldest = {
        let mut pins = harness.pins.lock().unwrap();
        (pins.len() > 1).then(|| pins.remove(0))
    };
    if let Some(oldest) = oldest {
        harness.count("unpin");
        return unpin(secondary, oldest.name).await.map(drop);
    }
    let name = format!("pin-{}", harness.tick()).parse().unwrap();
    match pin(secondary, name, &Target::default()).await {
        Ok(report) => {
            harness.count("pin");
            // The reply may be late, and a prune must not have used that time.
            let index = harness.invariants.lock().unwrap().index.clone();
            let has_lost_index = harness.invariants.lock().unwrap().lost_indexes > 0;
            if !has_lost_index {
                harness.check(check_kept(&report.pin, &Index::default(), &index));
            }
            harness.pins.lock().unwrap().push(report.pin);
            Ok(())
        }
        Err(error) if error::kind(&error) == ErrorKind::Damaged && harness.has_lost_data() => {
            Ok(())
        }
        Err(error) => Err(error),
    }
}

/// Fails if the change from `old` to `new` has left `pin` with no backup.
pub(super) fn check_kept(pin: &Pin, old: &Index, new: &Index) -> Result<()> {
    let is_let_go = |index: &Index| {
        index.tombstoned().contains(pin.key.as_str()) && pin.backups(index, |_| true).is_empty()
    };
    ensure!(is_let_go(old) || !is_let_go(new), "the pinned backup {} was pruned", pin.key);
    Ok(())
}
