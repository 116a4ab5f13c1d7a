//! The archived WAL: a chain of numbered chunks under `wal/`.
//!
//! Each chunk is written create-if-absent and names the hash of the one before, so two followers
//! cannot fork the chain. A chunk holds whole records only. What a dead writer left past its last
//! record is therefore never copied, and nothing in the chain is ever overridden.
//!
//! A run of chunks with no WAL missing is a window. A restore takes a base backup in the window and
//! lays the WAL over it, up to the target.

pub(crate) mod chain;
pub(crate) mod chunk;
pub(crate) mod header;
pub(crate) mod pack;
