//! The flags that say how an archive is built and opened.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use super::{accept::AutoAcceptArgs, engine::EngineArgs};
use crate::{
    archive::encryption::{Identities, Recipients},
    entry::{Codec, Method},
    ops::backup::BackupOptions,
    retention::Policy,
};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Archive")]
pub(super) struct ArchiveArgs {
    /// How the archive is built
    #[arg(long, default_value = "stream", ignore_case = true)]
    method: MethodName,
    /// How it is compressed
    #[arg(long, default_value = "auto", ignore_case = true)]
    codec: CodecName,
    /// The codec's level: 1 to 9 for gzip, 1 to 19 for zstd. With one, gzip reuses nothing of the
    /// snapshot's compression, and is slower
    #[arg(long, value_name = "N")]
    level: Option<u32>,
    /// Encrypt to this age public key (repeatable). zeropg cannot read the result
    #[arg(long, value_name = "RECIPIENT", value_delimiter = ',')]
    encrypt_to: Vec<String>,
    /// Go on without encryption, although the newest backup is encrypted
    #[arg(long)]
    allow_unencrypted: bool,
    #[command(flatten)]
    generations: AutoAcceptArgs,
    #[command(flatten)]
    pub engine: EngineArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodName {
    /// In one pass, with no disk
    Stream,
    /// Through a temporary datadir
    Datadir,
    /// Through a temporary datadir that Postgres has booted and checkpointed; needs Node
    Checkpoint,
}

#[derive(Clone, Copy, ValueEnum)]
enum CodecName {
    /// gzip, or none where the data does not compress
    Auto,
    Gzip,
    /// Smaller and faster to restore; zeropg cannot read it
    Zstd,
    None,
}

impl ArchiveArgs {
    pub fn options(&self, retention: Policy) -> Result<BackupOptions> {
        let options = BackupOptions {
            method: match self.method {
                MethodName::Stream => Method::Stream,
                MethodName::Datadir => Method::Datadir,
                MethodName::Checkpoint => Method::Checkpoint,
            },
            codec: match self.codec {
                CodecName::Auto => None,
                CodecName::Gzip => Some(Codec::Gzip),
                CodecName::Zstd => Some(Codec::Zstd),
                CodecName::None => Some(Codec::None),
            },
            level: self.level,
            encrypt_to: Recipients::parse(&self.encrypt_to)?,
            allow_unencrypted: self.allow_unencrypted,
            auto_accept: self.generations.auto_accept,
            scratch_dir: self.engine.scratch_dir.clone(),
            engine: self.engine.options(),
            retention,
            ..BackupOptions::default()
        };
        options.check()?;
        Ok(options)
    }
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Archive")]
pub(super) struct IdentityArgs {
    /// Decrypt with the age secret keys in this file (repeatable)
    #[arg(long, value_name = "FILE")]
    identity: Vec<PathBuf>,
}

impl IdentityArgs {
    pub fn read(&self) -> Result<Identities> {
        Ok(Identities::read(&self.identity)?)
    }

    /// The same flags, for a command that is offered to the user.
    pub fn flags(&self) -> Vec<String> {
        let flag = |path: &PathBuf| ["--identity".into(), path.to_string_lossy().into()];
        self.identity.iter().flat_map(flag).collect()
    }
}
