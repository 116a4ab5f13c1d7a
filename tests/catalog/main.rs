//! That recovery is true: what `restore`, `list`, `status`, `verify` and `prune` say of one store agrees.

#[path = "../support/mod.rs"]
mod support;

mod generations;
mod helpers;
mod keys;
mod latest;
mod limits;
mod losses;
