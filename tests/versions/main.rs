//! Every line of PGlite, and an engine that follows the database.

#[path = "../support/mod.rs"]
mod support;

mod engine;
mod fixtures;
mod helpers;
mod install;
mod lines;
mod unchecked;
