//! What a restore does after it meets damage: it looks for another way to the same state.

use anyhow::{Error, Result};

use super::plan::{CheckedPlan, Planner};
use crate::{
    entry::Entry,
    error::{self, ErrorKind, fault_with_hints},
};

/// Each one means that a backup was damaged, or that a prune took what was being read.
const MAX_RETRIES: usize = 3;

pub(super) enum Failure {
    Planning(Error),
    Writing(Box<Entry>, Error),
}

impl Failure {
    fn cause(&self) -> &Error {
        let (Self::Planning(cause) | Self::Writing(_, cause)) = self;
        cause
    }

    fn explain(self, planner: &Planner) -> Error {
        match self {
            Self::Planning(cause) => cause,
            Self::Writing(backup, cause) => planner.explain(&backup, cause),
        }
    }
}

#[derive(Default)]
pub(super) struct Retries {
    count: usize,
    damaged: Vec<(String, String)>,
}

impl Retries {
    /// A new reading of the secondary with a plan that avoids `failure`, or else the error to end with.
    pub async fn replan<'a>(
        &mut self,
        old: Planner<'a>,
        failure: Failure,
    ) -> Result<(Planner<'a>, CheckedPlan)> {
        self.count += 1;
        if error::kind(failure.cause()) != ErrorKind::Damaged || self.count > MAX_RETRIES {
            return Err(failure.explain(&old));
        }
        if let Failure::Writing(backup, cause) = &failure {
            self.damaged.push((backup.key.clone(), format!("{cause:#}")));
        }
        let Ok(new) = Planner::load(old.request, old.target.clone(), &self.damaged).await else {
            return Err(failure.explain(&old));
        };
        let was_pruned = new.was_pruned_since(&old);
        let why = match failure {
            _ if was_pruned => "a prune took what was being read",
            Failure::Writing(..) => "that backup is damaged",
            Failure::Planning(cause) => return Err(cause),
        };
        match new.plan().await {
            Ok(plan) if self.damaged.iter().all(|(key, _)| *key != plan.backup.key) => {
                let (backup, cause) = (&plan.backup, failure.cause());
                tracing::warn!("starting again from {backup}, since {why}: {cause:#}");
                Ok((new, plan))
            }
            Err(refusal) if was_pruned && error::kind(&refusal) != ErrorKind::Damaged => {
                let message =
                    format!("that state was pruned while it was being restored: {refusal:#}");
                Err(fault_with_hints(ErrorKind::Failed, message, error::hints(&refusal).to_vec()))
            }
            _ => Err(failure.explain(&new)),
        }
    }
}
