//! The stages that an archive's bytes pass through on their way out.

use std::{
    io::{self, Write},
    num::NonZero,
    sync::LazyLock,
};

/// A writer whose format has an ending.
pub(crate) trait Sink: Write {
    fn finish(self: Box<Self>) -> io::Result<()>;
}

impl<W: Write> Sink for &mut W {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.flush()
    }
}

impl Sink for zstd::Encoder<'static, Box<dyn Sink + '_>> {
    fn finish(self: Box<Self>) -> io::Result<()> {
        zstd::Encoder::finish(*self)?.finish()
    }
}

/// How many threads compress or decrypt. The cap keeps memory the same on any machine.
pub(crate) fn threads() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    CORES.min(6)
}
