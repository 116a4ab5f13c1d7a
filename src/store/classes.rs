//! Each provider's storage classes: their names, minimum durations, thaws and prices.
//!
//! Prices are US list prices in dollars for one region, before free allowances, and a GB is 2^30
//! bytes, as providers bill it. They are estimates: show them with [`PRICES_AS_OF`].

pub(crate) const PRICES_AS_OF: &str = "December 2026";

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Class {
    /// As the provider spells it.
    pub name: &'static str,
    /// An object deleted sooner is billed for this many days.
    pub min_days: u32,
    /// A smaller object is billed as this many bytes.
    pub min_bytes: u64,
    pub per_gb_month: f64,
    /// With the standard thaw, where one is needed.
    pub retrieval_per_gb: f64,
    pub per_1000_writes: f64,
    pub per_1000_reads: f64,
    /// Empty where reads need no thaw.
    pub thaws: &'static [Thaw],
    /// Accepted, but no choice for a new bucket: a former name, or one for special hardware.
    pub niche: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Thaw {
    /// `expedited`, `standard`, `bulk` or `high`.
    pub tier: &'static str,
    pub wait: &'static str,
    /// In place of the class's `retrieval_per_gb`.
    pub per_gb: f64,
}

impl Class {
    pub fn thaw(&self, tier: &str) -> Option<&'static Thaw> {
        self.thaws.iter().find(|thaw| thaw.tier.eq_ignore_ascii_case(tier))
    }

    const fn at_least_kib(self, kib: u64) -> Self {
        Self { min_bytes: kib << 10, ..self }
    }

    const fn frozen(self, thaws: &'static [Thaw]) -> Self {
        Self { thaws, ..self }
    }

    const fn niche(self) -> Self {
        Self { niche: true, ..self }
    }
}

const fn class(
    name: &'static str,
    min_days: u32,
    [per_gb_month, retrieval_per_gb]: [f64; 2],
    [per_1000_writes, per_1000_reads]: [f64; 2],
) -> Class {
    Class {
        name,
        min_days,
        min_bytes: 0,
        per_gb_month,
        retrieval_per_gb,
        per_1000_writes,
        per_1000_reads,
        thaws: &[],
        niche: false,
    }
}

const fn thaw(tier: &'static str, wait: &'static str, per_gb: f64) -> Thaw {
    Thaw { tier, wait, per_gb }
}

pub(super) const S3: &[Class] = &[
    class("STANDARD", 0, [0.023, 0.0], [0.005, 0.0004]),
    // Priced at its first tier. S3 moves an object that nobody reads to cheaper ones.
    class("INTELLIGENT_TIERING", 0, [0.023, 0.0], [0.005, 0.0004]),
    class("STANDARD_IA", 30, [0.0125, 0.01], [0.01, 0.001]).at_least_kib(128),
    class("ONEZONE_IA", 30, [0.01, 0.01], [0.01, 0.001]).at_least_kib(128),
    class("GLACIER_IR", 90, [0.004, 0.03], [0.02, 0.01]).at_least_kib(128),
    class("GLACIER", 90, [0.0036, 0.01], [0.03, 0.0004]).frozen(&[
        thaw("expedited", "1 to 5 minutes", 0.03),
        thaw("standard", "3 to 5 hours", 0.01),
        thaw("bulk", "5 to 12 hours", 0.0),
    ]),
    class("DEEP_ARCHIVE", 180, [0.00099, 0.02], [0.05, 0.0004]).frozen(&[
        thaw("standard", "up to 12 hours", 0.02),
        thaw("bulk", "up to 48 hours", 0.0025),
    ]),
    class("REDUCED_REDUNDANCY", 0, [0.024, 0.0], [0.005, 0.0004]).niche(),
    class("EXPRESS_ONEZONE", 0, [0.11, 0.0006], [0.00113, 0.00003]).niche(),
    // Paid for as capacity, not by the object.
    class("OUTPOSTS", 0, [0.0, 0.0], [0.0, 0.0]).niche(),
    class("SNOW", 0, [0.0, 0.0], [0.0, 0.0]).niche(),
    class("FSX_OPENZFS", 0, [0.0, 0.0], [0.0, 0.0]).niche(),
    class("FSX_ONTAP", 0, [0.0, 0.0], [0.0, 0.0]).niche(),
];

pub(super) const GCS: &[Class] = &[
    class("STANDARD", 0, [0.02, 0.0], [0.005, 0.0004]),
    class("NEARLINE", 30, [0.01, 0.01], [0.01, 0.001]),
    class("COLDLINE", 90, [0.004, 0.02], [0.02, 0.01]),
    class("ARCHIVE", 365, [0.0012, 0.05], [0.05, 0.05]),
    class("REGIONAL", 0, [0.02, 0.0], [0.005, 0.0004]).niche(),
    class("MULTI_REGIONAL", 0, [0.026, 0.0], [0.01, 0.0004]).niche(),
    class("DURABLE_REDUCED_AVAILABILITY", 0, [0.02, 0.0], [0.01, 0.001]).niche(),
];

pub(super) const AZURE: &[Class] = &[
    class("Hot", 0, [0.018, 0.0], [0.005, 0.0004]),
    class("Cool", 30, [0.01, 0.01], [0.01, 0.001]),
    class("Cold", 90, [0.0036, 0.03], [0.018, 0.01]),
    class("Archive", 180, [0.00099, 0.022], [0.011, 0.55]).frozen(&[
        thaw("standard", "up to 15 hours", 0.022),
        thaw("high", "under 1 hour for less than 10 GB", 0.1),
    ]),
];

pub(super) const R2: &[Class] = &[
    class("STANDARD", 0, [0.015, 0.0], [0.0045, 0.00036]),
    class("STANDARD_IA", 30, [0.01, 0.01], [0.009, 0.0009]),
];

pub(super) const TIGRIS: &[Class] = &[
    class("STANDARD", 0, [0.02, 0.0], [0.005, 0.0005]),
    class("STANDARD_IA", 30, [0.01, 0.01], [0.005, 0.0005]),
    class("GLACIER_IR", 90, [0.004, 0.03], [0.005, 0.0005]),
    class("GLACIER", 90, [0.004, 0.0], [0.005, 0.0005]).frozen(&[thaw(
        "standard",
        "about 1 hour",
        0.0,
    )]),
];

pub(super) const WASABI: &[Class] =
    &[class("STANDARD", 90, [0.008, 0.0], [0.0, 0.0]).at_least_kib(4)];

pub(super) const B2: &[Class] = &[class("STANDARD", 0, [0.007, 0.0], [0.0, 0.0])];

/// Vault and Cold Vault are chosen with the bucket, not with each object.
pub(super) const IBM: &[Class] = &[class("STANDARD", 0, [0.023, 0.0], [0.005, 0.0004])];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frozen_class_is_priced_with_its_standard_thaw() {
        for class in S3.iter().chain(AZURE).chain(TIGRIS).filter(|class| !class.thaws.is_empty()) {
            assert_eq!(class.thaw("standard").unwrap().per_gb, class.retrieval_per_gb);
        }
    }
}
