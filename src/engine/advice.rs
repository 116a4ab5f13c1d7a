//! Says why no engine fits, and which command installs one.

use std::path::Path;

use super::{
    EngineOptions,
    lines::{Needs, PGLITE},
    locate::{self, Pglite},
};

/// The version in examples, where the database is not known yet.
pub(super) const EXAMPLE_VERSION: &str = "0.5.2";

/// How to get PGlite, before the database has been read.
pub(super) fn how_to_install(options: &EngineOptions) -> String {
    let by_hand = |version: &str| {
        let prefix = quote(&locate::prefix(options, version));
        format!("npm install --prefix {prefix} {PGLITE}@{version}")
    };
    match &options.version {
        Some(version) => format!("add --install-engine, or run: {}", by_hand(version)),
        None => format!(
            "add --install-engine, which fetches the version that fits the database{}. To do it \
             by hand, give your app's version, for example: {}",
            install_for_database(options)
                .map(|it| format!(", or run `{it}` once"))
                .unwrap_or_default(),
            by_hand(EXAMPLE_VERSION)
        ),
    }
}

/// The command that learns from the backups what to install, where there are backups to name.
fn install_for_database(options: &EngineOptions) -> Option<String> {
    Some(format!("{}{}", options.install_command.as_ref()?, dir_flag(options)))
}

fn install_version(options: &EngineOptions, version: &str, needs: &Needs) -> String {
    let mut command = format!("archiver engine install --pglite-version {version}");
    for package in needs.packages(version) {
        command += &format!(" --extension {}", package.name());
    }
    command + &dir_flag(options)
}

fn dir_flag(options: &EngineOptions) -> String {
    options.dir.as_ref().map(|dir| format!(" --engine-dir {}", quote(dir))).unwrap_or_default()
}

/// What is needed, as in "PGlite 0.6.3 with @electric-sql/pglite-pgvector".
pub(super) fn wanted(version: Option<&str>, needs: &Needs) -> String {
    let Some(version) = version else { return "the newest PGlite".into() };
    let names: Vec<_> = needs.packages(version).iter().map(|package| package.name()).collect();
    match names[..] {
        [] => format!("PGlite {version}"),
        _ => format!("PGlite {version} with {}", names.join(" and ")),
    }
}

/// Why the installed ones do not serve, and how to get `version`.
pub(super) fn nothing_fits(
    options: &EngineOptions,
    version: Option<&str>,
    needs: &Needs,
    installed: &[Pglite],
) -> String {
    let describe = |pglite: &Pglite| {
        let lacking = super::lacking(pglite, needs).into_iter().map(|package| package.name());
        let lacking = lacking.collect::<Vec<_>>().join(" and ");
        let why = match pglite.postgres() {
            Some(major) if major != needs.postgres => format!(", which is Postgres {major}"),
            _ if !lacking.is_empty() => format!(" without {lacking}"),
            _ => String::new(),
        };
        format!("{} has {}{why}", pglite.modules.display(), pglite.version)
    };
    let found = match installed {
        [] => "none is installed".into(),
        _ => installed.iter().take(3).map(describe).collect::<Vec<_>>().join(", and "),
    };
    let command = match version {
        Some(version) => Some(install_version(options, version, needs)),
        None => install_for_database(options),
    };
    let or_run = command.map(|it| format!(", or run: {it}")).unwrap_or_default();
    format!(
        "the database is Postgres {} and needs {}, but {found}; add --install-engine{or_run}",
        needs.postgres,
        wanted(version, needs)
    )
}

fn quote(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
