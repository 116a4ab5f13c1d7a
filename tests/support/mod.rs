//! What the test targets share. Each includes it with `mod support;`. See docs/testing.md.
//!
//! Helpers panic where they fail, with what a reader needs to see why.

// Every target compiles all of this and uses a part.
#![allow(dead_code, unused_imports)]

pub mod archive;
mod binary;
mod bucket;
pub mod datadir;
pub mod fixture;
pub mod http;
pub mod index;
mod limits;
pub mod peer;
pub mod postgres;
pub mod proxy;
pub mod s3;
pub mod server;
pub mod tools;
mod wait;
pub mod wal;

pub use binary::{Archiver, Run, Running, archiver, backup, list, prune, restore};
pub use bucket::{Bucket, INDEX, MANIFEST, sha256, sidecar};
pub use datadir::Datadir;
pub use index::{key, keys};
pub use wait::{Gate, block_on, wait_until};
