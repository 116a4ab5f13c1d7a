//! Refuses a place in which there is nothing to undelete, and names the cause.

use anyhow::Result;

use crate::{
    error::usage,
    secondary::{Secondary, keys, wal::chain::Span},
    store::{ObjectHistory, Versioning},
};

/// `histories` are those of the secondary's own backups and WAL.
pub(super) async fn check<'a>(
    secondary: &Secondary,
    histories: impl Iterator<Item = &'a ObjectHistory> + Clone,
) -> Result<()> {
    let (store, url) = (&secondary.store, secondary.store.url(""));
    if !histories.clone().any(ObjectHistory::is_versioned)
        && store.versioning().await == Some(Versioning::Off)
    {
        return Err(usage!(
            "the bucket of {url} keeps no versions, so nothing can be undeleted; without \
             --undelete, this lists the backups that are left"
        ));
    }
    let is_data = |key: &str| keys::is_archive(key) || Span::parse(key, 0).is_some();
    if histories.into_iter().any(|it| !it.versions.is_empty() && is_data(&it.key)) {
        return Ok(());
    }
    secondary.check_place().await?;
    let all = store.histories("").await?;
    let archives = all.iter().filter(|it| !it.versions.is_empty() && keys::is_archive(&it.key));
    let separator = format!("/{}", keys::DIR);
    Err(match archives.filter_map(|it| it.key.rsplit_once(&separator)).next() {
        Some((below, _)) => usage!(
            "{url} has no versions of backups itself, but {} has; give that URL, or --fleet for all",
            store.url(below)
        ),
        None => usage!(
            "{url} has no version of any backup or WAL, so nothing can be undeleted; check the \
             URL, and whether the bucket keeps versions or has let them expire"
        ),
    })
}
