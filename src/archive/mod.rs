//! The archive: a tar of a datadir, compressed and perhaps encrypted, read and written in one pass.
//!
//! Everything here blocks, and belongs on a worker thread. Bad bytes are `ErrorKind::Damaged`.

pub(crate) mod datadir;
pub(crate) mod description;
pub(crate) mod encryption;
mod essentials;
pub(crate) mod format;
mod gzip;
pub(crate) mod inspect;
pub(crate) mod overlay;
mod pages;
pub(crate) mod reader;
pub(crate) mod rewrite;
pub(crate) mod sink;
pub(crate) mod tar;
pub(crate) mod writer;
