//! SHA-256 of large streams.
//!
//! AWS-LC, which TLS links anyway, has vector code for CPUs without SHA instructions. `sha2` has not.

use aws_lc_rs::digest::{Context, SHA256};

pub(crate) struct Hasher(Context);

impl Hasher {
    pub fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> [u8; 32] {
        let digest = self.0.finish();
        std::array::from_fn(|at| digest.as_ref()[at])
    }
}
