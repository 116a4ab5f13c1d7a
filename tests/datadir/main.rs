//! PGlite datadirs and their tarballs as the primary.

#[path = "../support/mod.rs"]
mod support;

mod app;
mod commands;
mod damage;
mod helpers;
mod live;
mod tarball;
