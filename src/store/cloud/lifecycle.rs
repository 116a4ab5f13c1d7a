//! A bucket's lifecycle rules, as S3 and GCS spell them, and which objects they reach.

use serde::{Deserialize, de::IgnoredAny};

use crate::store::Provider;

/// One action of an enabled rule.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LifecycleRule {
    /// Its ID in quotes, or its number.
    pub name: String,
    pub effect: LifecycleEffect,
    /// `None` for a rule that goes by a date.
    pub after_days: Option<u32>,
    /// Relative to the store, and never empty.
    prefixes: Vec<String>,
    suffixes: Vec<String>,
    larger_than: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum LifecycleEffect {
    Delete,
    /// Moves objects to this class, in which a read needs a thaw.
    Freeze(String),
    ExpireOldVersions,
}

impl LifecycleRule {
    /// Whether it can apply to a key with this start and one of these ends, of up to `max_bytes`.
    pub fn reaches(&self, start: &str, ends: &[&str], max_bytes: u64) -> bool {
        let fits_start = |prefix: &String| start.starts_with(prefix) || prefix.starts_with(start);
        let fits_end =
            |suffix: &String| ends.iter().any(|end| end.ends_with(suffix) || suffix.ends_with(end));
        self.prefixes.iter().any(fits_start)
            && (self.suffixes.is_empty() || self.suffixes.iter().any(fits_end))
            && self.larger_than < max_bytes
    }

    /// Whether it applies to every object that starts with `start`.
    pub(super) fn covers(&self, start: &str) -> bool {
        self.prefixes.iter().any(|prefix| start.starts_with(prefix))
    }
}

#[derive(Deserialize)]
pub(super) struct Configuration {
    #[serde(default, rename = "Rule")]
    rules: Vec<Rule>,
}

/// S3's fields, and then the two of GCS.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Rule {
    #[serde(rename = "ID")]
    id: Option<String>,
    status: Option<String>,
    prefix: Option<String>,
    filter: Filter,
    expiration: Option<Timing>,
    transition: Vec<Timing>,
    noncurrent_version_expiration: Option<IgnoredAny>,
    action: GcsAction,
    condition: GcsCondition,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Filter {
    prefix: Option<String>,
    tag: Vec<Tag>,
    object_size_greater_than: Option<u64>,
    and: Option<Box<Filter>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Tag {
    key: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Timing {
    days: Option<u32>,
    date: Option<String>,
    storage_class: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct GcsAction {
    delete: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct GcsCondition {
    age: Option<u32>,
    is_live: Option<bool>,
    number_of_newer_versions: Option<u32>,
    days_since_noncurrent_time: Option<u32>,
    noncurrent_time_before: Option<String>,
    days_since_custom_time: Option<u32>,
    custom_time_before: Option<String>,
    matches_prefix: Vec<String>,
    matches_suffix: Vec<String>,
}

impl Configuration {
    /// The rules that can apply to what we write under `prefix`.
    pub fn rules_under(&self, prefix: &str, provider: Provider) -> Vec<LifecycleRule> {
        let mut found = Vec::new();
        for (number, rule) in (1..).zip(&self.rules).filter(|(_, rule)| rule.can_apply()) {
            let filter = rule.filter.and.as_deref().unwrap_or(&rule.filter);
            let mut prefixes = rule.condition.matches_prefix.clone();
            if prefixes.is_empty() {
                prefixes.push(filter.prefix.clone().or(rule.prefix.clone()).unwrap_or_default());
            }
            let relative = |full: &String| {
                let covers_all = prefix.starts_with(full.as_str()).then_some("");
                covers_all.or(full.strip_prefix(prefix)).map(str::to_owned)
            };
            let prefixes: Vec<_> = prefixes.iter().filter_map(relative).collect();
            if prefixes.is_empty() {
                continue;
            }
            let id = rule.id.as_ref().filter(|id| !id.is_empty());
            found.extend(rule.effects(provider).into_iter().map(|(effect, after_days)| {
                LifecycleRule {
                    name: id.map_or(number.to_string(), |id| format!("{id:?}")),
                    effect,
                    after_days,
                    prefixes: prefixes.clone(),
                    suffixes: rule.condition.matches_suffix.clone(),
                    larger_than: filter.object_size_greater_than.unwrap_or(0),
                }
            }));
        }
        found
    }
}

impl Rule {
    /// Our objects have neither tags nor a custom time.
    fn can_apply(&self) -> bool {
        let filters = [&self.filter].into_iter().chain(self.filter.and.as_deref());
        self.status.as_deref() != Some("Disabled")
            && filters.flat_map(|filter| &filter.tag).all(|tag| tag.key.is_empty())
            && self.condition.days_since_custom_time.is_none()
            && self.condition.custom_time_before.is_none()
    }

    fn effects(&self, provider: Provider) -> Vec<(LifecycleEffect, Option<u32>)> {
        let mut effects = Vec::new();
        // An expiration with neither days nor a date only clears delete markers.
        let expiration = self.expiration.iter().filter(|it| it.days.is_some() || it.date.is_some());
        effects.extend(expiration.map(|it| (LifecycleEffect::Delete, it.days)));
        let freezes = self.transition.iter().filter(|it| provider.freezes(&it.storage_class));
        effects
            .extend(freezes.map(|it| (LifecycleEffect::Freeze(it.storage_class.clone()), it.days)));
        let (deletes, condition) = (self.action.delete.is_some(), &self.condition);
        let spares_live = condition.is_live == Some(false)
            || condition.number_of_newer_versions > Some(0)
            || condition.days_since_noncurrent_time.is_some()
            || condition.noncurrent_time_before.is_some();
        if deletes && !spares_live {
            effects.push((LifecycleEffect::Delete, condition.age));
        }
        if self.noncurrent_version_expiration.is_some()
            || deletes && condition.is_live != Some(true)
        {
            effects.push((LifecycleEffect::ExpireOldVersions, None));
        }
        effects
    }
}

#[cfg(test)]
mod tests {
    use super::{LifecycleEffect::*, *};

    /// What one rule does to the index of a store at `app/db/`.
    fn effects(rule: &str) -> Vec<LifecycleEffect> {
        let xml = format!("<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>");
        let configuration: Configuration = quick_xml::de::from_str(&xml).unwrap();
        let mut rules = configuration.rules_under("app/db/", Provider::S3);
        rules.retain(|rule| rule.reaches("backups/index.json", &[".json"], 1 << 20));
        rules.into_iter().map(|rule| rule.effect).collect()
    }

    #[test]
    fn an_s3_rule_counts_if_it_is_enabled_and_its_filter_can_match() {
        let expires = |rest| effects(&format!("{rest}<Expiration><Days>7</Days></Expiration>"));
        for rest in [
            "<Status>Enabled</Status><Filter/>",
            "<Prefix>app/</Prefix>",
            "<Filter><And><Prefix>app/db/back</Prefix></And></Filter>",
        ] {
            assert_eq!(expires(rest), [Delete], "{rest}");
        }
        for rest in [
            "<Status>Disabled</Status>",
            "<Filter><Prefix>app/db2/</Prefix></Filter>",
            "<Filter><Prefix>app/db/logs/</Prefix></Filter>",
            "<Filter><And><Tag><Key>temporary</Key><Value>1</Value></Tag></And></Filter>",
            "<Filter><ObjectSizeGreaterThan>2000000</ObjectSizeGreaterThan></Filter>",
        ] {
            assert_eq!(expires(rest), [], "{rest}");
        }
        let markers = "<ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>";
        assert_eq!(effects(&format!("<Expiration>{markers}</Expiration>")), []);
        let to = |class| format!("<Transition><StorageClass>{class}</StorageClass></Transition>");
        assert_eq!(effects(&(to("GLACIER_IR") + &to("GLACIER"))), [Freeze("GLACIER".into())]);
    }

    #[test]
    fn a_gcs_rule_deletes_live_objects_unless_a_condition_spares_them() {
        let deletes = |condition| {
            effects(&format!("<Action><Delete/></Action><Condition>{condition}</Condition>"))
        };
        assert_eq!(deletes("<Age>7</Age>"), [Delete, ExpireOldVersions]);
        assert_eq!(deletes("<Age>7</Age><IsLive>true</IsLive>"), [Delete]);
        assert_eq!(deletes("<Age>7</Age><IsLive>false</IsLive>"), [ExpireOldVersions]);
        assert_eq!(
            deletes("<NumberOfNewerVersions>2</NumberOfNewerVersions>"),
            [ExpireOldVersions]
        );
        assert_eq!(deletes("<MatchesSuffix>.log</MatchesSuffix>"), []);
        assert_eq!(
            deletes("<MatchesPrefix>a/</MatchesPrefix><MatchesPrefix>b/</MatchesPrefix>"),
            []
        );
    }
}
