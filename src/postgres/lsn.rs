//! Positions in the write-ahead log.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// A byte position in the WAL, spelled `0/16EDB38`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Lsn(pub u64);

impl Lsn {
    /// Far beyond any real log, and low enough that adding a file's length cannot overflow.
    pub const MAX: Lsn = Lsn(1 << 62);

    /// Where the page that holds it starts.
    pub fn page(self) -> Self {
        Self(self.0 - self.0 % super::PAGE as u64)
    }
}

impl FromStr for Lsn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let half = |digits: &str| {
            let plain = digits.bytes().all(|byte| byte.is_ascii_hexdigit());
            u32::from_str_radix(digits, 16).ok().filter(|_| plain).map(u64::from)
        };
        text.split_once('/')
            .and_then(|(high, low)| Some(Lsn(half(high)? << 32 | half(low)?)))
            .filter(|lsn| *lsn <= Lsn::MAX)
            .ok_or_else(|| format!("{text:?} is not an LSN such as 0/16EDB38"))
    }
}

impl TryFrom<String> for Lsn {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Lsn> for String {
    fn from(lsn: Lsn) -> Self {
        lsn.to_string()
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:X}/{:X}", self.0 >> 32, self.0 as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_postgres_spelling_is_read() {
        assert_eq!("1/16edb38".parse(), Ok(Lsn(0x1_016E_DB38)));
        assert_eq!(Lsn(0x1_016E_DB38).to_string(), "1/16EDB38");
        for bad in ["", "0", "/1", "0/+1", "0/100000000", "0/1/2", "FFFFFFFF/FFFFFFFF"] {
            assert!(bad.parse::<Lsn>().is_err(), "{bad}");
        }
    }
}
