//! What keeps a backup in the store after retention has let it go.

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    entry::Entry,
    retention::{Hold, Policy},
    secondary::Secondary,
    store::StorageState,
    time::{Time, days_after},
};

const IN_FLIGHT: usize = 16;

impl Secondary {
    /// The hold on each of `unwanted`, in their order.
    pub(crate) async fn holds(&self, unwanted: &[&Entry], policy: &Policy) -> Result<Vec<Hold>> {
        let lookups: Vec<_> = unwanted.iter().map(|entry| self.hold(entry, policy)).collect();
        let holds: Vec<_> = stream::iter(lookups).buffered(IN_FLIGHT).try_collect().await?;
        if holds.iter().any(|Hold(until)| *until <= Some(self.clock.now())) {
            self.store.warn_of_versions().await;
        }
        Ok(holds)
    }

    /// The minimum storage duration, in days, that `entry` is known to have without asking.
    pub(crate) fn min_storage_days(&self, entry: &Entry, policy: &Policy) -> u32 {
        self.min_days_of_class(entry.storage_class.as_deref(), policy)
    }

    /// The minimum storage duration of `class`, or of the provider's usual class.
    pub(crate) fn min_days_of_class(&self, class: Option<&str>, policy: &Policy) -> u32 {
        let of_store = self.store.tiering().map(|tiering| tiering.min_days(class));
        policy.min_storage_days.or(of_store).unwrap_or(0)
    }

    /// Records the class and lock of an archive that was found without an entry.
    pub(crate) async fn record_storage_state(&self, entry: &mut Entry) -> Result<()> {
        if let Some(state) = self.store.storage_state(&entry.key).await? {
            entry.storage_class = state.class;
            // A legal hold can be lifted at any time.
            let until = state.locked_until.filter(|until| *until != Time::MAX_UTC);
            entry.locked_until = until.map(Into::into);
        }
        Ok(())
    }

    /// The store is asked only about a backup that would otherwise go now: a default class, a
    /// lifecycle rule or a lock may hold it without its entry knowing.
    pub(crate) async fn hold(&self, entry: &Entry, policy: &Policy) -> Result<Hold> {
        let minimum = |class: Option<&str>, since: Time| {
            let days = self.min_days_of_class(class, policy);
            (days > 0 && !policy.no_min_storage_guard).then(|| days_after(since, days))
        };
        let (recorded, created) = (entry.storage_class.as_deref(), entry.stored_at());
        let known = Hold::of(entry, policy).0.max(minimum(recorded, created));
        if known > Some(self.clock.now()) {
            return Ok(Hold(known));
        }
        let state = self.store.storage_state(&entry.key).await;
        let state = state.with_context(|| format!("cannot tell whether {entry} may go"))?;
        let Some(StorageState { class, class_since, locked_until }) = state else {
            return Ok(Hold(known));
        };
        let was_moved = class.as_deref() != recorded && policy.min_storage_days.is_none();
        let since = class_since.filter(|_| was_moved).map_or(created, |since| since.max(created));
        Ok(Hold(known.max(locked_until).max(minimum(class.as_deref(), since))))
    }
}
