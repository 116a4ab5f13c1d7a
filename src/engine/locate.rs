//! Finds Node and PGlite, or says how to get them.

use std::{
    env, io,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use tokio::process::Command;

use super::EngineOptions;
use crate::{error::usage, text};

const PACKAGE: &str = "@electric-sql/pglite";
const DEFAULT_VERSION: &str = "0.5.2";
const MODULES: &str = "node_modules";
const LEAST_NODE: u32 = 20;

/// An installed PGlite.
#[derive(Debug, Clone)]
pub(super) struct Pglite {
    /// The directory of packages that holds it.
    pub modules: PathBuf,
    pub version: String,
}

/// `node`, with none of our variables but the two that a version manager needs to find it.
pub(super) fn node() -> Command {
    let kept = ["PATH", "HOME"].into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
    let mut node = Command::new("node");
    node.env_clear().envs(kept).kill_on_drop(true);
    node
}

pub(super) async fn check_node(options: &EngineOptions) -> Result<()> {
    let problem = match node().arg("--version").stdin(Stdio::null()).output().await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => "`node` is not on PATH".into(),
        Err(error) => return Err(error).context("cannot start `node`"),
        Ok(output) => {
            let version = String::from_utf8_lossy(&output.stdout);
            let major = version.trim_start_matches('v').split('.').next();
            match major.and_then(|major| major.parse::<u32>().ok()) {
                Some(LEAST_NODE..) => return Ok(()),
                _ => format!("`node --version` says {:?}", version.trim()),
            }
        }
    };
    bail!(
        "booting Postgres needs Node {LEAST_NODE} or later, and {problem}; on Debian 13 this sets \
         it up: apt-get install -y nodejs npm && {}",
        install_command(options)
    )
}

/// Without `--engine-dir` the app's own copy comes first, since that one wrote the database.
pub(super) fn pglite(options: &EngineOptions) -> Result<Pglite> {
    let mut places = Vec::new();
    if options.dir.is_none() {
        places.push(MODULES.into());
        places.extend(env::var_os("NODE_PATH").iter().flat_map(env::split_paths));
        places.retain(|place: &PathBuf| !place.as_os_str().is_empty());
    }
    places.push(home(options).join(MODULES));
    let (fitting, others): (Vec<_>, Vec<_>) = places
        .iter()
        .filter_map(|modules| installed(modules))
        .partition(|found| options.version.as_ref().is_none_or(|wanted| *wanted == found.version));
    fitting.into_iter().next().ok_or_else(|| {
        let problem = match others.first() {
            Some(other) => format!("{} has {}", other.modules.display(), other.version),
            None => "it is not installed".into(),
        };
        anyhow!(
            "booting Postgres needs PGlite {}, and {problem}; this sets it up: {}",
            version(options),
            install_command(options)
        )
    })
}

/// The version goes into a path and into a command that the user is to paste.
pub(super) fn check_version(options: &EngineOptions) -> Result<()> {
    let version = version(options);
    let is_plain = version.chars().all(|c| c.is_ascii_alphanumeric() || ".-+".contains(c));
    if is_plain
        && version.starts_with(|c: char| c.is_ascii_digit())
        && version.split('.').count() > 2
    {
        return Ok(());
    }
    Err(usage!(
        "--pglite-version takes an exact version such as {DEFAULT_VERSION}, not {version:?}"
    ))
}

fn installed(modules: &Path) -> Option<Pglite> {
    #[derive(Deserialize)]
    struct Package {
        version: String,
    }
    let file = text::read_small_file(&modules.join(PACKAGE).join("package.json")).ok()?;
    let Package { version } = serde_json::from_str(&file).ok()?;
    Some(Pglite { modules: std::path::absolute(modules).ok()?, version })
}

fn version(options: &EngineOptions) -> &str {
    options.version.as_deref().unwrap_or(DEFAULT_VERSION)
}

/// Where PGlite is to be installed.
fn home(options: &EngineOptions) -> PathBuf {
    options.dir.clone().unwrap_or_else(|| {
        let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
        let cache = cache.unwrap_or_else(|| env::home_dir().unwrap_or_default().join(".cache"));
        cache.join("cold-archiver").join(format!("pglite-{}", version(options)))
    })
}

fn install_command(options: &EngineOptions) -> String {
    let home = home(options).display().to_string().replace('\'', r"'\''");
    format!("npm install --prefix '{home}' {PACKAGE}@{}", version(options))
}
