//! Finds the copies of PGlite that are installed.

use std::{
    cmp::Reverse,
    env, fs,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{
    EngineOptions,
    lines::{self, PGLITE},
};
use crate::text;

pub(super) const MODULES: &str = "node_modules";
/// Lies beside `node_modules` while packages are added to it, and names them.
pub(super) const UNFINISHED: &str = ".installing";
const DIR_PREFIX: &str = "pglite-";

/// An installed PGlite.
#[derive(Debug, Clone)]
pub(crate) struct Pglite {
    /// The directory of packages that holds it.
    pub modules: PathBuf,
    pub version: String,
}

impl Pglite {
    pub(super) fn in_dir(modules: &Path) -> Option<Self> {
        let version = installed_version(modules, PGLITE)?;
        Some(Self { modules: std::path::absolute(modules).ok()?, version })
    }

    /// Its major version of Postgres, if the table knows its line.
    pub(super) fn postgres(&self) -> Option<u32> {
        lines::releases_of(&self.version).next().map(|release| release.postgres)
    }

    /// The packages of the table that lie beside it, each as `name@version`.
    pub fn packages(&self) -> Vec<String> {
        let installed = |name: String| {
            installed_version(&self.modules, &name).map(|version| format!("{name}@{version}"))
        };
        lines::packages_of(&self.version).iter().filter_map(|it| installed(it.name())).collect()
    }
}

/// `None` if the package is absent, or its installation did not finish.
pub(super) fn installed_version(modules: &Path, package: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Manifest {
        version: String,
    }
    let unfinished = fs::read_to_string(modules.with_file_name(UNFINISHED)).unwrap_or_default();
    if unfinished.lines().any(|name| name == package) {
        return None;
    }
    let file = text::read_small_file(&modules.join(package).join("package.json")).ok()?;
    serde_json::from_str::<Manifest>(&file).ok().map(|manifest| manifest.version)
}

/// Every PGlite that may be used, best first. The app's own comes first, since that one wrote the
/// database. Then comes the cache: the line of `preferred`, and otherwise the newest.
pub(super) fn installed(options: &EngineOptions, preferred: Option<&str>) -> Vec<Pglite> {
    let own: Vec<PathBuf> = match &options.dir {
        Some(dir) => vec![dir.join(MODULES)],
        None => {
            let node_path = env::var_os("NODE_PATH").unwrap_or_default();
            let listed = env::split_paths(&node_path).filter(|it| !it.as_os_str().is_empty());
            // A workspace hoists its packages into a parent, where Node finds them too.
            let here = env::current_dir().unwrap_or_default();
            // If npm installed this program, it lies in the app, wherever it is run from.
            let program = env::current_exe().and_then(fs::canonicalize).unwrap_or_default();
            let is_from_npm = program.iter().any(|part| part == MODULES);
            let around = program.ancestors().filter(|_| is_from_npm).map(|dir| dir.join(MODULES));
            here.ancestors().map(|dir| dir.join(MODULES)).chain(listed).chain(around).collect()
        }
    };
    let entries = fs::read_dir(cache(options)).into_iter().flatten().flatten();
    let mut cached: Vec<_> = entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(DIR_PREFIX))
        .filter_map(|entry| Pglite::in_dir(&entry.path().join(MODULES)))
        .collect();
    cached.sort_by_key(|Pglite { version, .. }| {
        let is_preferred = preferred.is_some_and(|it| lines::line(it) == lines::line(version));
        Reverse((is_preferred, lines::numbers(version)))
    });
    own.iter().filter_map(|modules| Pglite::in_dir(modules)).chain(cached).collect()
}

/// The directory that holds one directory for each version.
pub(super) fn cache(options: &EngineOptions) -> PathBuf {
    options.dir.clone().unwrap_or_else(|| {
        let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
        let cache = cache.unwrap_or_else(|| env::home_dir().unwrap_or_default().join(".cache"));
        cache.join("cold-archiver")
    })
}

/// Where this version is to be installed. It is never an app's own directory.
pub(super) fn prefix(options: &EngineOptions, version: &str) -> PathBuf {
    cache(options).join(format!("{DIR_PREFIX}{version}"))
}
