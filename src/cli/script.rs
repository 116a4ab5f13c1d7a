//! Where the SQL of `dump` and `undo` goes: to standard output, or to a file that appears whole.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use crate::{error::FileContext, files, text::printable};

pub(super) enum ScriptOutput {
    Stdout,
    /// A device or a pipe, which cannot be replaced.
    Stream {
        file: File,
        path: PathBuf,
    },
    File {
        staged: NamedTempFile,
        path: PathBuf,
    },
}

type Writer = Box<dyn FnMut(&str) -> Result<()> + Send>;

impl ScriptOutput {
    /// Call it first, so that a place that cannot be written costs no download.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| *path != "-") else { return Ok(Self::Stdout) };
        if fs::metadata(path).is_ok_and(|it| !it.is_file()) {
            let file = File::options().write(true).open(path).file("write", path)?;
            return Ok(Self::Stream { file, path: path.into() });
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        files::sweep(files::parent(&path), files::STAGED_PREFIX);
        let staged = files::staged_file(files::parent(&path))?;
        // The rows are in the clear, even where the backups are encrypted.
        staged.as_file().set_permissions(fs::Permissions::from_mode(0o600)).file("write", &path)?;
        Ok(Self::File { staged, path })
    }

    pub fn writer(&self) -> Result<Writer> {
        let (file, path) = match self {
            Self::Stdout => return Ok(Box::new(write_stdout)),
            Self::Stream { file, path } => (file, path.clone()),
            Self::File { staged, path } => (staged.as_file(), path.clone()),
        };
        let mut file = file.try_clone().file("write", &path)?;
        Ok(Box::new(move |sql| file.write_all(sql.as_bytes()).file("write", &path)))
    }

    /// Puts the file in place, and returns its path. There is none for standard output.
    pub fn finish(self) -> Result<Option<PathBuf>> {
        match self {
            Self::Stdout | Self::Stream { .. } => Ok(None),
            Self::File { staged, path } => {
                staged.as_file().sync_all().file("write", &path)?;
                staged.persist(&path).file("write", &path)?;
                files::sync(files::parent(&path))?;
                Ok(Some(path))
            }
        }
    }
}

/// Values are escaped already, but a name or a function's body could still drive a terminal.
fn write_stdout(sql: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let written = if stdout.is_terminal() {
        let lines: Vec<_> = sql.split('\n').map(printable).collect();
        stdout.write_all(lines.join("\n").as_bytes())
    } else {
        stdout.write_all(sql.as_bytes())
    };
    written.and_then(|()| stdout.flush()).context("cannot write to standard output")
}
