//! Says what a store holds, where it lacks what a command came for.
//!
//! An empty store is no error, so a URL that is one directory off, or that names the other store,
//! would pass for one. These checks are advice: a store that refuses the listing passes them.

use anyhow::Result;

use super::{Secondary, keys};
use crate::{
    error::usage,
    store::{Listing, Store},
};

const MAX_DIRS_SEARCHED: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Contents {
    Primary,
    /// What a primary has under `generations/`, or under one generation.
    PartOfPrimary,
    Secondary,
    /// What a secondary has under `backups/` or `wal/`.
    PartOfSecondary,
    Datadir,
    Other,
}

impl Contents {
    fn of(listing: &Listing) -> Self {
        let has_dir = |name: &str| listing.dirs.iter().any(|dir| dir == name);
        let names = || listing.objects.iter().map(|object| object.key.as_str());
        let has = |name: &str| names().any(|it| it == name);
        let is_ours = |name: &str| {
            name.bytes().take_while(u8::is_ascii_digit).count() == 20
                && (keys::is_archive(name) || name.ends_with(".chunk") || name.ends_with(".pack"))
        };
        if has_dir("generations/") && (has("manifest.json") || has_dir("manifest/")) {
            Self::Primary
        } else if has_dir(keys::DIR) {
            Self::Secondary
        } else if names().any(is_ours) {
            Self::PartOfSecondary
        } else if names().any(|name| name.starts_with("snapshot-") && keys::is_archive(name)) {
            Self::PartOfPrimary
        } else if has("PG_VERSION") {
            Self::Datadir
        } else {
            Self::Other
        }
    }

    /// What the store holds, and its directories.
    async fn look(store: &dyn Store) -> (Self, Vec<String>) {
        let listing = store.list("", None).await.unwrap_or_default();
        let contents = match Self::of(&listing) {
            // Any project may have a directory of that name.
            Self::Secondary if !holds_backups(store).await => Self::Other,
            contents => contents,
        };
        (contents, listing.dirs)
    }

    /// The URL of the first of `dirs` that holds this.
    async fn find_in(self, store: &dyn Store, dirs: &[String]) -> Option<String> {
        for dir in dirs.iter().take(MAX_DIRS_SEARCHED) {
            let Ok(child) = store.child(dir.trim_end_matches('/')) else { continue };
            if Self::look(&*child).await.0 == self {
                return Some(child.url(""));
            }
        }
        None
    }
}

async fn holds_backups(store: &dyn Store) -> bool {
    let objects = store.list(keys::DIR, None).await.unwrap_or_default().objects;
    let is_ours = |key: &str| key == keys::INDEX || super::rebuild::commit_of_key(key).is_some();
    objects.iter().any(|object| is_ours(&object.key))
}

impl Secondary {
    /// For a secondary with no index and no backup: fails if it is plainly something else.
    pub(crate) async fn check_place(&self) -> Result<()> {
        let what = match Contents::look(&*self.store).await.0 {
            Contents::Primary => {
                "zeropg's own database, and no backups; that is a --primary, so check whether the \
                 two stores are swapped"
            }
            Contents::PartOfPrimary => "snapshots of zeropg's own database, and no backups",
            Contents::PartOfSecondary => {
                "the files of a secondary's backups/ or wal/ directory; give the directory above it"
            }
            Contents::Datadir => "a Postgres data directory, and no backups",
            Contents::Secondary | Contents::Other => return Ok(()),
        };
        Err(usage!("{} holds {what}", self.store.url("")))
    }

    /// For a secondary with no backup: fails if there are some one directory down, or a primary.
    pub(crate) async fn check_nothing_below(&self) -> Result<()> {
        let (store, dirs) = (&*self.store, Contents::look(&*self.store).await.1);
        if let Some(below) = Contents::Secondary.find_in(store, &dirs).await {
            return Err(usage!(
                "{} holds no backups itself, but {below} does; give that URL, or --fleet for all",
                store.url("")
            ));
        }
        self.check_no_primary_among(&dirs).await
    }

    /// Whether it can be seen to hold backups.
    pub(crate) async fn holds_backups(&self) -> bool {
        holds_backups(&*self.store).await
    }

    /// For a fleet in which no database was found: fails if the secondary holds primaries.
    pub(crate) async fn check_holds_no_primaries(&self) -> Result<()> {
        self.check_no_primary_among(&Contents::look(&*self.store).await.1).await?;
        self.check_place().await
    }

    async fn check_no_primary_among(&self, dirs: &[String]) -> Result<()> {
        let Some(below) = Contents::Primary.find_in(&*self.store, dirs).await else {
            return Ok(());
        };
        Err(usage!(
            "{below} holds zeropg's own database, and no backups; check whether the two stores are \
             swapped"
        ))
    }
}

/// For a primary with no manifest and no backups: fails if it is plainly something else.
pub(crate) async fn check_primary(store: &dyn Store) -> Result<()> {
    let (url, (contents, dirs)) = (store.url(""), Contents::look(store).await);
    let what = match contents {
        Contents::Secondary | Contents::PartOfSecondary => {
            "backups, and no database; that is a --secondary, so check whether the two stores are \
             swapped"
                .into()
        }
        Contents::PartOfPrimary => {
            "one generation's files; give the directory that has manifest.json".into()
        }
        Contents::Datadir => "a Postgres data directory, which is no zeropg bucket".into(),
        Contents::Primary => return Ok(()),
        Contents::Other => match Contents::Primary.find_in(store, &dirs).await {
            Some(below) => {
                format!("no database itself, but {below} does; give that URL, or --fleet for all")
            }
            None => return Ok(()),
        },
    };
    Err(usage!("the primary {url} holds {what}"))
}
