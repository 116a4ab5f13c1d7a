//! Real Postgres on a temporary datadir: PGlite, in a Node child process.
//!
//! The engine follows the database. The datadir tells the major version, which chooses a PGlite;
//! Postgres then tells the extensions, which may need more packages, and so a second start.

mod advice;
mod child;
mod install;
mod lines;
mod locate;
pub(crate) mod tasks;

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};

pub(crate) use self::locate::Pglite;
use self::{
    child::{Job, MIN_NODE, Outcome},
    lines::{Needs, Package, RELEASES},
    tasks::{Task, Version},
};
use crate::{
    archive::inspect::VERSION_FILE,
    error::{FileContext, damaged, usage},
    hint::CommandLine,
    pipeline::blocking::{self, Worker},
    postgres::control::{self, Control},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// Which PGlite boots a database, and for how long. It needs Node 20 or later on `PATH`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EngineOptions {
    /// The directory in which `npm install` or `archiver engine install` put PGlite. The default
    /// is to look in the working directory and its parents, then in `NODE_PATH`, then in the
    /// user's cache.
    pub dir: Option<PathBuf>,
    /// The exact version of PGlite. The default is the first one found that fits the database.
    pub version: Option<String>,
    /// Extensions to load, each by its name or by that of its npm package.
    pub extensions: Vec<String>,
    /// How long Postgres may run. The default is 30 minutes.
    pub timeout: Option<Duration>,
    pub(crate) downloads: Downloads,
    /// The `engine install` that reads this database's backups, for messages to offer.
    pub(crate) install_command: Option<CommandLine>,
}

/// Whether a missing PGlite or package may be fetched from npm.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum Downloads {
    #[default]
    Forbidden,
    Allowed,
    /// Allowed if this function, which may block, answers the question with yes.
    Ask(fn(&str) -> bool),
}

/// Node is there, and some PGlite is installed or may be.
#[derive(Debug, Clone)]
pub(crate) struct Engine {
    options: EngineOptions,
}

/// What ran a task.
pub(crate) struct Session {
    pub pglite: Pglite,
    pub postgres_version: String,
    /// From the start of Node to the first answer.
    pub boot_time: Duration,
}

impl EngineOptions {
    /// The options of `engine install`, which completes the cache whatever the app has.
    pub(crate) fn installing(self) -> Self {
        Self { dir: Some(locate::cache(&self)), downloads: Downloads::Allowed, ..self }
    }

    fn allows(&self, pglite: &Pglite) -> bool {
        self.version.as_ref().is_none_or(|wanted| *wanted == pglite.version)
    }
}

impl Engine {
    /// Call it before a backup is downloaded, so that having no engine at all costs no time.
    pub async fn find(options: &EngineOptions) -> Result<Self> {
        if let Some(version) = options.version.as_ref().filter(|it| !is_exact_version(it)) {
            let example = RELEASES[0].pglite;
            return Err(usage!(
                "--pglite-version takes an exact version such as {example}, not {version:?}"
            ));
        }
        let remedy = advice::how_to_install(options);
        if let Some(problem) = child::node_problem().await? {
            bail!(
                "booting Postgres needs Node {MIN_NODE} or later, and {problem}; on Debian 13 \
                 `apt-get install -y nodejs npm` installs it. For PGlite, {remedy}"
            );
        }
        let installed = locate::installed(options, None);
        let is_forbidden = matches!(options.downloads, Downloads::Forbidden);
        if is_forbidden && !installed.iter().any(|pglite| options.allows(pglite)) {
            let version = options.version.as_ref().map(|it| format!(" {it}")).unwrap_or_default();
            let problem = match installed.first() {
                Some(other) => format!("{} has {}", other.modules.display(), other.version),
                None => "it is not installed".into(),
            };
            bail!("booting Postgres needs PGlite{version}, and {problem}; {remedy}");
        }
        Ok(Self { options: options.clone() })
    }

    /// Runs `task` on `datadir`, which changes it. When this returns, the child is dead.
    pub fn run<T: Task>(
        &self,
        worker: &Worker,
        datadir: &Path,
        task: &T,
        mut on_event: impl FnMut(T::Event) -> Result<()>,
    ) -> Result<Session> {
        let extensions = self.options.extensions.clone();
        let mut needs = Needs { extensions, ..needs_of(datadir)? };
        let mut downloads = self.options.downloads;
        loop {
            let pglite = match self.choose(worker, &needs)? {
                Some(installed) => installed,
                None => self.download(worker, &needs, &mut downloads)?,
            };
            let job = Job {
                pglite: &pglite,
                datadir: Some((datadir, needs.postgres)),
                extensions: &self.options.extensions,
                timeout: if T::IS_SERVER { Duration::MAX } else { self.timeout() },
                task,
            };
            let mut names = match job.run(worker, &mut on_event)? {
                Outcome::Done(session) => return Ok(session),
                Outcome::NeedsExtensions(names) => names,
            };
            let (all, modules) = (names.join(", "), pglite.modules.display());
            names.retain(|name| !needs.extensions.contains(name));
            ensure!(!names.is_empty(), "the package of {all} in {modules} is broken; remove it");
            needs.extensions.extend(names);
        }
    }

    /// Installs the version that the options name, with the chosen extensions.
    pub async fn install_version(&self, version: &str) -> Result<Pglite> {
        let extensions = self.options.extensions.clone();
        let needs = Needs { extensions, ..Needs::default() };
        let pglite = install::install(&self.options, version, &needs).await?;
        if needs.extensions.is_empty() {
            return Ok(pglite);
        }
        // A name outside the table may be one of PGlite's own, which only loading it can tell.
        let timeout = self.timeout();
        blocking::run(move |worker| {
            let extensions = &needs.extensions;
            let job = Job { pglite: &pglite, datadir: None, extensions, timeout, task: &Version };
            job.run(&worker, &mut |()| Ok(()))?;
            Ok(pglite)
        })
        .await
    }

    /// The first installed PGlite that has all that is needed.
    fn choose(&self, worker: &Worker, needs: &Needs) -> Result<Option<Pglite>> {
        let preferred = needs.release().map(|release| release.pglite);
        for pglite in locate::installed(&self.options, preferred) {
            let is_complete = self.options.allows(&pglite) && lacking(&pglite, needs).is_empty();
            if is_complete && self.postgres_of(worker, &pglite)? == Some(needs.postgres) {
                return Ok(Some(pglite));
            }
        }
        Ok(None)
    }

    /// A PGlite's major version of Postgres. One that is not in the table is booted and asked.
    fn postgres_of(&self, worker: &Worker, pglite: &Pglite) -> Result<Option<u32>> {
        if let Some(major) = pglite.postgres() {
            return Ok(Some(major));
        }
        let timeout = self.timeout();
        let job = Job { pglite, datadir: None, extensions: &[], timeout, task: &Version };
        match job.run(worker, &mut |()| Ok(())) {
            Ok(Outcome::Done(session)) => Ok(major_of(&session.postgres_version)),
            Ok(Outcome::NeedsExtensions(_)) => Ok(None),
            Err(error) => {
                worker.check()?;
                tracing::warn!("{error:#}");
                Ok(None)
            }
        }
    }

    /// Installs what is needed, if the user agrees. One yes holds for the rest of the task.
    fn download(&self, worker: &Worker, needs: &Needs, consent: &mut Downloads) -> Result<Pglite> {
        let options = &self.options;
        let version = self.version_to_install(needs)?;
        let is_allowed = match *consent {
            Downloads::Forbidden => false,
            Downloads::Allowed => true,
            Downloads::Ask(ask) => {
                let (wanted, cache) = (advice::wanted(version, needs), locate::cache(options));
                let question = format!(
                    "This database needs {wanted}. Install it and any packages for its \
                     extensions from npm into {}?",
                    cache.display()
                );
                ask_until_cancelled(worker, ask, question)?
            }
        };
        if !is_allowed {
            bail!(advice::nothing_fits(options, version, needs, &locate::installed(options, None)));
        }
        *consent = Downloads::Allowed;
        let pglite = worker.wait(async {
            let version = match version {
                Some(version) => version.to_owned(),
                None => install::newest_version().await?,
            };
            install::install(options, &version, needs).await
        })?;
        ensure!(
            self.postgres_of(worker, &pglite)? == Some(needs.postgres),
            "the database is Postgres {}, and PGlite {} is not; give your app's version of PGlite \
             with --pglite-version",
            needs.postgres,
            pglite.version
        );
        Ok(pglite)
    }

    /// `None` stands for the newest on npm.
    fn version_to_install(&self, needs: &Needs) -> Result<Option<&str>> {
        let major = needs.postgres;
        let Some(chosen) = &self.options.version else {
            return match needs.release() {
                Some(release) => Ok(Some(release.pglite)),
                None if major > RELEASES[0].postgres => Ok(None),
                None => Err(anyhow!(
                    "the database is Postgres {major}, for which no PGlite is known; give your \
                     app's version with --pglite-version"
                )),
            };
        };
        match lines::releases_of(chosen).next() {
            Some(release) if release.postgres != major => bail!(
                "the database is Postgres {major}, and PGlite {chosen} is Postgres {}; leave \
                 --pglite-version out, and the right one is chosen",
                release.postgres
            ),
            _ => Ok(Some(chosen)),
        }
    }

    fn timeout(&self) -> Duration {
        self.options.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }
}

/// What a datadir's files tell, before it is booted.
fn needs_of(datadir: &Path) -> Result<Needs> {
    // Without this file PGlite would create an empty database, and all would seem well.
    let version_file = datadir.join(VERSION_FILE);
    let version = fs::read(&version_file).file("read", &version_file)?;
    let postgres = major_of(&String::from_utf8_lossy(&version))
        .ok_or_else(|| damaged!("its {VERSION_FILE} names no version of Postgres"))?;
    let control = fs::read(datadir.join(control::PATH)).unwrap_or_default();
    let cluster = Control::parse(&control).ok().and_then(Control::cluster);
    Ok(Needs { postgres, wal_file_bytes: cluster.map(|it| it.wal.file_bytes), ..Needs::default() })
}

/// The needed packages that do not lie beside this PGlite.
fn lacking(pglite: &Pglite, needs: &Needs) -> Vec<Package> {
    let mut packages = needs.packages(&pglite.version);
    packages.retain(|it| locate::installed_version(&pglite.modules, &it.name()).is_none());
    packages
}

/// The number that starts a version such as `18.3` or `20beta1`.
fn major_of(version: &str) -> Option<u32> {
    version.trim().split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// A version goes into a path, to npm, and into a command that the user is to paste.
fn is_exact_version(version: &str) -> bool {
    version.chars().all(|c| c.is_ascii_alphanumeric() || ".-+".contains(c))
        && lines::numbers(version).len() > 2
}

/// Asks on a thread of its own, so that Ctrl-C still lets the caller remove its datadir.
fn ask_until_cancelled(worker: &Worker, ask: fn(&str) -> bool, question: String) -> Result<bool> {
    let (sender, answer) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(ask(&question)));
    worker.wait(async { answer.await.context("cannot read the answer") })
}
