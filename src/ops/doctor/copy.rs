//! The checks of the store that `--copy-to` names.

use anyhow::Result;

use super::{
    DoctorReport, Finding, clock, early_deletion, is_inside, ok, secondary_index, warning,
};
use crate::{
    ops::copy::{self, CopyOptions},
    primary::Primary,
    secondary::{Secondary, index::Index},
    store::Store,
};

impl DoctorReport {
    /// Adds a secondary's checks for `target`, each with `copy` before its name.
    pub async fn check_copy(
        &mut self,
        primary: &Primary,
        secondary: &Secondary,
        target: &Secondary,
        options: &CopyOptions,
    ) -> Result<()> {
        let (source, policy) = (&**primary.store(), &options.policy);
        let mut report = Self::default();
        let apart = copy::check_apart(secondary, target).and(primary.check_apart_from(target));
        let is_apart = apart.is_ok();
        let others = [("primary", source), ("secondary", &*secondary.store)];
        report.add("separate stores", apart.and_then(|()| separation(&*target.store, others)));
        if is_apart {
            let index = secondary_index(target).await;
            let class = report.check_store(target, "access", &index, source, policy).await;
            report.add("clock", clock(&*target.store, &*target.store));
            let has_backups =
                |index: &Result<Index>| index.as_ref().is_ok_and(|it| it.newest().is_some());
            if has_backups(&index) && has_backups(&secondary_index(secondary).await) {
                let related = copy::check_target(secondary, target, options).await;
                report.add("same database", related.and(ok("it holds this secondary's backups")));
            }
            let min_days = target.min_days_of_class(class.as_deref(), policy);
            report.add("retention", early_deletion(policy, min_days, &index.unwrap_or_default()));
        }
        report.checks.iter_mut().for_each(|check| check.name.insert_str(0, "copy "));
        self.checks.append(&mut report.checks);
        Ok(())
    }
}

fn separation(target: &dyn Store, others: [(&str, &dyn Store); 2]) -> Result<Finding> {
    let is_near = |other: &dyn Store| {
        target.bucket_identity().is_some_and(|bucket| Some(bucket) == other.bucket_identity())
            || is_inside(target, other)
            || is_inside(other, target)
    };
    match others.into_iter().find(|(_, other)| is_near(*other)) {
        Some((name, _)) => warning(format!(
            "it shares a bucket or directory with the {name}, so one mistake can take both; use another"
        )),
        None => ok("the copy is apart from both other stores"),
    }
}
