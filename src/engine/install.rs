//! Installs PGlite and its packages with npm.

use std::{
    collections::HashMap,
    env,
    fs::{self, File, TryLockError},
    io,
    path::Path,
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use tokio::process::Command;

use super::{
    EngineOptions, is_exact_version,
    lines::{self, Needs, PGLITE, Package},
    locate::{self, MODULES, Pglite, UNFINISHED},
};
use crate::error::FileContext;

const NPM_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const LOCK_INTERVAL: Duration = Duration::from_millis(200);

/// Adds to the cache whatever it lacks of this version and of the packages in `needs`.
pub(super) async fn install(
    options: &EngineOptions,
    version: &str,
    needs: &Needs,
) -> Result<Pglite> {
    let prefix = locate::prefix(options, version);
    let (modules, marker) = (prefix.join(MODULES), prefix.join(UNFINISHED));
    fs::create_dir_all(&prefix).file("create (see --engine-dir)", &prefix)?;
    let _lock = lock(&prefix).await?;

    let is_absent = |name: &str| locate::installed_version(&modules, name).is_none();
    let mut absent = Vec::new();
    if is_absent(PGLITE) {
        absent.push((PGLITE.to_owned(), version.to_owned()));
    }
    for package in needs.packages(version).into_iter().filter(|it| is_absent(&it.name())) {
        absent.push((package.name(), version_for(package, version).await?));
    }
    if !absent.is_empty() {
        let specs: Vec<_> =
            absent.iter().map(|(name, version)| format!("{name}@{version}")).collect();
        tracing::info!("installing {} into {}", specs.join(" "), prefix.display());
        // npm takes a package that an interrupted run left half written for a whole one.
        let unfinished = fs::read_to_string(&marker).unwrap_or_default();
        let names: Vec<_> = absent.iter().map(|(name, _)| name.as_str()).collect();
        let left_over = unfinished.lines().filter(|name| is_table_package(name, version));
        for path in left_over.chain(names.iter().copied()).map(|name| modules.join(name)) {
            if path.exists() {
                fs::remove_dir_all(&path).file("remove", &path)?;
            }
        }
        fs::write(&marker, names.join("\n")).file("write", &marker)?;
        // npm is to install only what is named, and no peer of its own choice.
        let mut command =
            npm(["install", "--ignore-scripts", "--legacy-peer-deps", "--save-exact"]);
        command.args(["--no-audit", "--no-fund", "--global=false", "--prefix"]).arg(&prefix);
        output(command.args(&specs))
            .await
            .with_context(|| format!("cannot install {}", specs[0]))?;
        fs::remove_file(&marker).file("remove", &marker)?;
    }
    let installed = Pglite::in_dir(&modules).filter(|it| it.version == version);
    installed
        .with_context(|| format!("{} does not hold PGlite {version}; remove it", prefix.display()))
}

/// The newest PGlite on npm, for a Postgres that is newer than the table.
pub(super) async fn newest_version() -> Result<String> {
    let reply = output(&mut npm(["view", "--json", PGLITE, "version"])).await?;
    let version: String =
        serde_json::from_slice(&reply).context("cannot understand npm's reply")?;
    ensure!(is_exact_version(&version), "npm gives {version:?} as the newest version of PGlite");
    Ok(version)
}

fn is_table_package(name: &str, pglite: &str) -> bool {
    name == PGLITE || lines::packages_of(pglite).iter().any(|package| package.name() == name)
}

/// The version of `package` that goes with this PGlite: the table's, or else the one that names it
/// as its peer on npm.
async fn version_for(package: Package, pglite: &str) -> Result<String> {
    let pinned = lines::releases_of(pglite).find(|release| release.pglite == pglite);
    if let Some(version) = pinned.and_then(|release| release.version_of(package)) {
        return Ok(version.into());
    }
    let name = package.name();
    let every_version = format!("{name}@>=0.0.0");
    let mut view = npm(["view", "--json", &every_version, "version", "peerDependencies"]);
    let published = serde_json::from_slice(&output(&mut view).await?);
    let published = match published.context("cannot understand npm's reply")? {
        OneOrMany::One(only) => vec![only],
        OneOrMany::Many(all) => all,
    };
    choose_version(pglite, published).ok_or_else(|| {
        anyhow!("npm has no {name} for PGlite {pglite}; choose another with --pglite-version")
    })
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    Many(Vec<Published>),
    One(Published),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Published {
    version: String,
    #[serde(default)]
    peer_dependencies: HashMap<String, String>,
}

/// An extension must be built for exactly this PGlite.
fn choose_version(pglite: &str, published: Vec<Published>) -> Option<String> {
    let fits = |it: &Published| it.peer_dependencies.get(PGLITE).is_some_and(|peer| peer == pglite);
    let versions = published.into_iter().filter(fits).map(|it| it.version);
    versions.filter(|it| is_exact_version(it)).max_by_key(|it| lines::numbers(it))
}

/// Waits until no other run installs into `prefix`. The kernel drops the lock however we end.
async fn lock(prefix: &Path) -> Result<File> {
    let dir = File::open(prefix).file("open", prefix)?;
    loop {
        match dir.try_lock() {
            Ok(()) => return Ok(dir),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_INTERVAL).await,
            Err(TryLockError::Error(error)) => return Err(error).file("lock", prefix),
        }
    }
}

/// `npm`, with the variables that reach a registry and none of the stores' credentials.
fn npm<'a>(args: impl IntoIterator<Item = &'a str>) -> Command {
    let is_kept = |name: &str| {
        ["PATH", "HOME", "TMPDIR"].contains(&name)
            || ["NPM_", "NODE_", "SSL_CERT_", "XDG_"].iter().any(|start| name.starts_with(start))
            || name.ends_with("_PROXY")
    };
    let kept = env::vars_os().filter(|(name, _)| is_kept(&name.to_string_lossy().to_uppercase()));
    let mut npm = Command::new("npm");
    npm.env_clear().envs(kept).args(args).arg("--loglevel=error");
    npm.stdin(Stdio::null()).kill_on_drop(true);
    npm
}

async fn output(npm: &mut Command) -> Result<Vec<u8>> {
    let output = match tokio::time::timeout(NPM_TIMEOUT, npm.output()).await {
        Err(_) => bail!("npm did not finish in {}", humantime::format_duration(NPM_TIMEOUT)),
        Ok(Err(error)) if error.kind() == io::ErrorKind::NotFound => {
            bail!(
                "`npm` is not on PATH; it comes with Node, or on Debian with `apt-get install npm`"
            )
        }
        Ok(output) => output.context("cannot start `npm`")?,
    };
    let stderr = String::from_utf8_lossy(&output.stderr);
    let lines = stderr.lines().map(|line| line.trim_start_matches("npm error").trim());
    let why: Vec<_> = lines.filter(|line| !line.is_empty()).take(4).collect();
    ensure!(output.status.success(), "npm failed ({}): {}", output.status, why.join("; "));
    Ok(output.stdout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extension_needs_its_exact_peer() {
        let choose = |pglite| {
            let pairs =
                [("1.0.9", "0.7.1"), ("1.0.10", "0.7.2"), ("2.0.0", "0.8.0"), ("x y", "0.7.3")];
            let published = pairs.map(|(version, peer)| Published {
                version: version.into(),
                peer_dependencies: [(PGLITE.into(), peer.into())].into(),
            });
            choose_version(pglite, published.into())
        };
        assert_eq!(choose("0.7.1").unwrap(), "1.0.9");
        assert_eq!(choose("0.7.3"), None);
    }
}
