//! The commands and set-ups that these tests share.

use std::{fs, os::unix::fs::symlink, path::Path};

use serde_json::Value;

use crate::support::{tools::tool, *};

/// What the peer hashes into a digest, where `ledger` is the only table of the schema `public`.
pub const LEDGER_HASH: &str =
    "SELECT count(*) || ' ' || sum(hashtextextended(t::text, 0)::numeric) FROM ledger t";

/// The digest of the rows that a drill saw, whose first check was [`LEDGER_HASH`].
pub fn drilled_digest(report: &Value) -> String {
    let row = report["checks"][0]["result"].as_str().unwrap();
    sha256(format!("ledger {row}\n").as_bytes())[..16].into()
}

/// `drill --json`, with no engine named.
pub fn drill(cold: &Bucket) -> Archiver {
    archiver(["drill", "--json"]).secondary(cold)
}

/// `verify --json`
pub fn verify(cold: &Bucket) -> Archiver {
    archiver(["verify", "--json"]).secondary(cold)
}

/// `archive-wal --json`
pub fn archive_wal(primary: &Bucket, cold: &Bucket) -> Archiver {
    archiver(["archive-wal", "--json"]).primary(primary).secondary(cold)
}

pub fn backed_up(primary: &Bucket) -> Bucket {
    let cold = Bucket::dir();
    backup(primary, &cold).run().outcome("created");
    cold
}

/// Runs the command in an app's directory.
pub fn in_app(command: Archiver, app: &Path) -> Archiver {
    command.under(["env".as_ref(), "-C".as_ref(), app])
}

/// A user's cache, and real npm with the packages that `tests/setup.d/engine` fetched.
pub struct Cache(Bucket);

impl Cache {
    /// A cache that holds these versions of PGlite, without their tools or extensions.
    pub fn with(versions: &[&str]) -> Cache {
        let home = Bucket::dir();
        fs::create_dir(home.path("cold-archiver")).unwrap();
        for version in versions {
            let place = home.path(&format!("cold-archiver/pglite-{version}"));
            symlink(peer::app_dir(version), place).unwrap();
        }
        Cache(home)
    }

    pub fn lend_to(&self, command: Archiver) -> Archiver {
        let packages = tool("engine-packages");
        command
            .env("XDG_CACHE_HOME", self.0.url())
            .env("npm_config_offline", "true")
            .env("npm_config_cache", packages.join("cache"))
            .env("npm_config_logs_max", "0")
            .env("npm_config_update_notifier", "false")
            .env(
                "npm_config_registry",
                fs::read_to_string(packages.join("registry")).unwrap().trim(),
            )
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path(&format!("cold-archiver/{name}"))
    }

    /// The names in one of its directories.
    pub fn list(&self, dir: &str) -> Vec<String> {
        let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string();
        let mut names: Vec<_> = fs::read_dir(self.path(dir)).unwrap().flat_map(name).collect();
        names.sort();
        names
    }
}
