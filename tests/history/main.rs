//! `archiver history`. The ignored tests need native Postgres or Chromium, and
//! `.ci/checks.d/history` runs them.

mod ahead;
mod gaps;
mod helpers;
mod page;
mod rollbacks;
mod selecting;
mod statements;
#[path = "../support/mod.rs"]
mod support;
mod waldump;
