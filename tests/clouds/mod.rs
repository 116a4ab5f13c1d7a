//! Stand-ins for the clouds, on loopback with static credentials: moto and MinIO for S3, Azurite
//! for Azure, and our own fake for Google Cloud Storage. Each starts on first use, once a process.
//!
//! A target includes this beside `support`, with `#[path = "../clouds/mod.rs"] mod clouds;`.

// Every target compiles all of this and uses a part.
#![allow(dead_code, unused_imports)]

pub mod azurite;
mod cloud;
pub mod gcs;
pub mod minio;
pub mod moto;
mod signed;

pub use cloud::{Cloud, Credentials, Kind, OnClouds};
