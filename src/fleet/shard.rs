//! Splits a fleet between machines that know nothing of each other.

use std::str::FromStr;

use crate::entry::Sha256;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Shard {
    index: u64,
    count: u64,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    pub fn new(index: u64, count: u64) -> Result<Self, String> {
        match count.checked_sub(1) {
            None => Err("there must be at least one shard".into()),
            Some(last) if index > last => {
                Err(format!("shards count from 0, so the last of {count} is {last}/{count}"))
            }
            Some(_) => Ok(Self { index, count }),
        }
    }

    /// The hash may never change: shards of two versions would leave databases out between them.
    pub fn holds(self, name: &str) -> bool {
        let Sha256(hash) = Sha256::of(name.as_bytes());
        u64::from_be_bytes(std::array::from_fn(|at| hash[at])) % self.count == self.index
    }
}

impl std::fmt::Display for Shard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| text.trim().parse().ok();
        match text.split_once('/').map(|(index, count)| (number(index), number(count))) {
            Some((Some(index), Some(count))) => Self::new(index, count),
            _ => Err("give the shard and the number of shards, such as 0/4".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_has_one_shard_and_keeps_it_for_ever() {
        for (name, shard) in [(".", 234), ("acme", 872), ("eu/tenant-42", 64), ("müller", 819)] {
            let holders = (0..1000).filter(|index| Shard::new(*index, 1000).unwrap().holds(name));
            assert_eq!(holders.collect::<Vec<_>>(), [shard], "{name}");
        }
    }
}
