//! Builds a commit's archive by the chosen method, and uploads it.

mod datadir;
mod input;

use anyhow::{Context, Result};

use self::{datadir::Restored, input::Input};
use super::Backup;
use crate::{
    archive::{inspect::Findings, sink::Sink, writer::Packing},
    engine::Engine,
    entry::{Codec, Entry, Method},
    pipeline::blocking::{self, Worker},
    primary::manifest::Manifest,
    secondary::{
        keys,
        write::{Uploader, Written},
    },
    store::UploadPlan,
};

/// Stores the archive and returns its entry. `None` if another run took the key first.
pub(super) async fn build(
    backup: Backup<'_>,
    manifest: &Manifest,
    is_taken: impl Fn(&str) -> bool,
) -> Result<Option<Entry>> {
    let Backup { secondary, options, .. } = backup;
    tracing::debug!("backing up commit {} from {}", manifest.commit.commit_seq, manifest.snapshot);
    let engine = match options.method {
        Method::Checkpoint => Some(Engine::find(&options.engine).await?),
        Method::Stream | Method::Datadir => None,
    };
    let input = Input::open(backup, manifest).await?;
    let build = Build { backup, manifest, is_taken, url: input.url.clone() };
    let Built { codec, method, findings, written } = match options.method {
        Method::Stream => build.stream(input).await?,
        Method::Datadir | Method::Checkpoint => build.via_datadir(input, engine).await?,
    };

    let (size, sha256) = (written.size, written.sha256);
    let Some(uploaded) = written.publish().await? else { return Ok(None) };
    findings.unchecked.iter().for_each(|warning| tracing::warn!("{warning}"));
    let commit = findings.description.as_ref().map_or(&manifest.commit, |it| &it.commit);
    let mut entry = Entry::new(uploaded.key, commit.clone(), codec, size, secondary.clock.now());
    findings.record(&mut entry);
    entry.sha256 = Some(sha256);
    entry.method = Some(method);
    entry.recipients = options.encrypt_to.encryption().0.filter(|names| !names.is_empty());
    entry.storage_class = uploaded.storage_class;
    entry.locked_until = uploaded.locked_until.map(Into::into);
    Ok(Some(entry))
}

struct Build<'a, F> {
    backup: Backup<'a>,
    manifest: &'a Manifest,
    is_taken: F,
    url: String,
}

/// An archive that is uploaded, and not yet published.
struct Built {
    codec: Codec,
    method: Method,
    findings: Findings,
    written: Written,
}

impl<F: Fn(&str) -> bool> Build<'_, F> {
    async fn stream(&self, input: Input) -> Result<Built> {
        let (codec, size) = (input.codec, input.expected_size);
        let write = |worker: &Worker, packing: &Packing, out: Box<dyn Sink + '_>| {
            input.stream(worker, packing, out)
        };
        self.upload(Method::Stream, codec, size, write).await
    }

    /// With an `engine`, the datadir is checkpointed before it is packed.
    async fn via_datadir(&self, input: Input, engine: Option<Engine>) -> Result<Built> {
        let scratch = self.backup.options.scratch_dir.clone();
        let restore = blocking::run(move |worker| {
            let restored = Restored::new(input, &worker, scratch.as_deref())?;
            match engine {
                Some(engine) => restored.checkpoint(&worker, &engine),
                None => Ok(restored),
            }
        });
        let restored = restore.await.with_context(|| self.context())?;
        let (method, codec, size) = (restored.method, restored.codec, restored.bytes());
        self.upload(method, codec, size, move |_, packing, out| {
            restored.write(packing.wrap(out, None)?)
        })
        .await
    }

    /// Uploads what `write` writes. `codec` is used unless the options name one.
    async fn upload(
        &self,
        method: Method,
        codec: Codec,
        expected_size: u64,
        write: impl FnOnce(&Worker, &Packing, Box<dyn Sink + '_>) -> Result<Findings> + Send + 'static,
    ) -> Result<Built> {
        let Backup { secondary, options, .. } = self.backup;
        let codec = options.codec.unwrap_or(codec);
        let packing =
            Packing { codec, level: options.level, recipients: options.encrypt_to.clone() };
        let (stem, suffix) = (keys::stem(&self.manifest.commit), packing.format().suffix());
        let unique_key = keys::unique(&stem, &suffix, &secondary.clock);
        let key =
            Some(stem + &suffix).filter(|key| !(self.is_taken)(key)).unwrap_or(unique_key.clone());
        let upload = secondary.store.upload(UploadPlan { key, unique_key, expected_size }).await?;
        let built = blocking::run(move |worker| {
            let mut uploader = Uploader::new(upload, worker.clone());
            let findings = write(&worker, &packing, Box::new(&mut uploader))?;
            Ok(Built { codec, method, findings, written: uploader.close()? })
        });
        built.await.with_context(|| self.context())
    }

    fn context(&self) -> String {
        format!("cannot back up {}", self.url)
    }
}
