//! Postgres's own compression, which `wal_compression` applies to page images.

/// `None` unless `packed` gives exactly `length` bytes.
pub(crate) fn decompress(packed: &[u8], length: usize) -> Option<Vec<u8>> {
    let (mut input, mut out) = (packed.iter().copied(), Vec::with_capacity(length));
    // Each bit of a control byte tells whether an item is a literal byte or a copy of earlier ones.
    while let Some(control) = input.next() {
        for bit in 0..8 {
            let Some(first) = input.next() else { break };
            if control >> bit & 1 == 0 {
                out.push(first);
                continue;
            }
            let distance = usize::from(first >> 4) << 8 | usize::from(input.next()?);
            let extra = if first & 0x0F == 0x0F { input.next()? } else { 0 };
            let from = out.len().checked_sub(distance).filter(|_| distance > 0)?;
            // A copy may overlap what it writes.
            for at in from..from + usize::from(first & 0x0F) + 3 + usize::from(extra) {
                out.push(out[at]);
            }
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_overlap_and_never_reach_before_the_start() {
        assert_eq!(decompress(b"\x04ab\x02\x02", 7).unwrap(), b"abababa");
        assert_eq!(decompress(b"\x02a\x0F\x01\x02", 21).unwrap(), [b'a'; 21]);
        assert_eq!(decompress(b"\x04ab\x02\x03", 7), None);
        assert_eq!(decompress(b"\x04ab\x02\x00", 7), None);
        assert_eq!(decompress(b"\x04ab\x02\x02", 6), None);
    }
}
