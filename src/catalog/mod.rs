//! What can be restored.

mod bases;
pub(crate) mod retain;
pub(crate) mod timeline;
