//! Refuses a directory that holds other things than a database.
//!
//! An empty one is no error, since the app may not have started yet. One with other files is a wrong
//! path, at which a scheduled backup would otherwise pass for ever.

use std::path::Path;

use anyhow::Result;

use super::{datadir::Datadir, tarball::Tarball};
use crate::{error::usage, secondary::keys, store::Store, text::first_few};

/// What zeropg writes before its first manifest.
const ZEROPG_NAMES: [&str; 3] = ["generations", "manifest", "lease.json"];

pub(super) async fn check(store: &dyn Store) -> Result<()> {
    let Some(dir) = store.local_path() else { return Ok(()) };
    let listing = store.list("", None).await?;
    let names = listing.objects.iter().map(|object| &object.key).chain(&listing.dirs);
    let is_foreign =
        |name: &&str| !keys::is_litter(name) && !ZEROPG_NAMES.iter().any(|it| name.starts_with(it));
    let foreign: Vec<_> = names.map(|name| name.trim_end_matches('/')).filter(is_foreign).collect();
    let is_database = |path: &Path| Datadir::is_at(path) || Tarball::is_from_pglite(path);
    let url = store.url("");
    match foreign.iter().find(|name| is_database(&dir.join(name))) {
        Some(name) => Err(usage!(
            "the primary {url} is no database itself, but {} is; give that path, or --fleet for all",
            store.url(name)
        )),
        None if foreign.is_empty() => Ok(()),
        None => Err(usage!(
            "the primary {url} is no database: it has neither PGlite's PG_VERSION nor zeropg's \
             manifest.json, but {}; check the path",
            first_few(&foreign)
        )),
    }
}
