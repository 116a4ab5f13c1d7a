//! Writes an archive: in one conditional request if it is small, else as parallel parts.

use std::{collections::VecDeque, sync::Arc};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use object_store::PutPayload;
use tokio::{runtime::Handle, task::JoinSet};
use tracing::Instrument;

use super::{Cloud, multipart::Multipart, tiering::Placement};
use crate::{
    pipeline::blocking,
    store::{Condition, StoreErrorKind, Upload, UploadPlan, Uploaded},
};

const MAX_WHOLE_BYTES: usize = 8 << 20;
/// The least that S3 takes. Small parts keep more requests under way in the same memory.
const LEAST_PART_BYTES: u64 = 5 << 20;
/// For the part that is being filled and those on their way.
const BUFFER_BYTES: usize = 20 << 20;
const MAX_PARTS: usize = 10_000;
/// The rest is room for an archive that outgrows its estimate.
const PLANNED_PARTS: u64 = 7000;

type Starting = Shared<BoxFuture<'static, Result<Multipart, Arc<anyhow::Error>>>>;

pub(super) struct CloudUpload {
    store: Cloud,
    plan: UploadPlan,
    placement: Placement,
    runtime: Handle,
    /// The same for every part but the last, as some stores demand.
    part_bytes: usize,
    filling: VecDeque<Bytes>,
    filled: usize,
    size: u64,
    /// Set while there is a multipart upload to abort.
    multipart: Option<Starting>,
    may_be_complete: bool,
    sending: JoinSet<Result<(usize, String)>>,
    sent: Vec<(usize, String)>,
}

impl CloudUpload {
    pub fn new(store: Cloud, plan: UploadPlan) -> Self {
        Self {
            part_bytes: LEAST_PART_BYTES.max(plan.expected_size / PLANNED_PARTS) as usize,
            placement: store.placement(),
            store,
            plan,
            runtime: Handle::current(),
            filling: VecDeque::new(),
            filled: 0,
            size: 0,
            multipart: None,
            may_be_complete: false,
            sending: JoinSet::new(),
            sent: Vec::new(),
        }
    }

    /// The first `most` bytes that are not yet on their way.
    fn take(&mut self, most: usize) -> PutPayload {
        let mut left = most.min(self.filled);
        self.filled -= left;
        std::iter::from_fn(|| {
            let next = self.filling.front_mut().filter(|_| left > 0)?;
            let piece =
                if next.len() > left { next.split_to(left) } else { self.filling.pop_front()? };
            left -= piece.len();
            Some(piece)
        })
        .collect()
    }

    /// How many bytes can wait for the end, which sends them as the last part or as the whole.
    fn room(&self) -> usize {
        if self.multipart.is_some() {
            self.part_bytes
        } else {
            self.part_bytes.max(MAX_WHOLE_BYTES)
        }
    }

    /// The first part starts the upload, so that the writer need not wait for that.
    fn send_part(&mut self) -> Result<Starting> {
        let number = self.sent.len() + self.sending.len() + 1;
        let key = &self.plan.unique_key;
        ensure!(number <= MAX_PARTS, "{} needs over {MAX_PARTS} parts", self.store.place(key));
        let multipart = self.multipart.get_or_insert_with(|| {
            let headers = self.placement.headers.clone();
            let start = Multipart::start(self.store.clone(), key.clone(), headers);
            start.map(|started| started.map_err(Arc::new)).boxed().shared()
        });
        let (multipart, starting, body) =
            (multipart.clone(), multipart.clone(), self.take(self.part_bytes));
        let send = async move { Ok((number, started(starting).await?.send(number, body).await?)) };
        self.sending.spawn_on(send.in_current_span(), &self.runtime);
        Ok(multipart)
    }

    async fn wait_until(&mut self, most_sending: usize) -> Result<()> {
        while self.sending.len() > most_sending
            && let Some(part) = self.sending.join_next().await
        {
            self.sent.push(part??);
        }
        Ok(())
    }

    /// False if the key was taken.
    async fn put_whole(&mut self) -> Result<bool> {
        let (body, store, key) = (self.take(self.filled), &self.store, &self.plan.key);
        // Tells our own write, whose reply was lost, from a rival's without reading the object,
        // which may be frozen.
        let mark = format!("{:016x}", fastrand::u64(..));
        let name = store.bucket.api.pick(["x-amz-meta-run", "x-goog-meta-run", "x-ms-meta-run"]);
        let call = store.put_call(key).headers(self.placement.headers.clone()).header(name, &mark);
        if store.write(&call.body(body), Condition::Absent).await?.is_some() {
            return Ok(true);
        }
        Ok(store.headers(key).await?.is_some_and(|reply| reply.header(name) == Some(&mark)))
    }

    async fn complete(&mut self) -> Result<()> {
        let multipart = self.send_part()?;
        self.wait_until(0).await?;
        self.sent.sort_unstable();
        let parts: Vec<_> = self.sent.drain(..).map(|(_, part)| part).collect();
        self.may_be_complete = true;
        let headers = self.placement.headers.clone();
        started(multipart).await?.complete(&parts, self.size, headers).await?;
        self.multipart = None;
        Ok(())
    }
}

async fn started(starting: Starting) -> Result<Multipart> {
    let copy = |error: Arc<anyhow::Error>| {
        StoreErrorKind::of(&error).unwrap_or(StoreErrorKind::Refused).error(format!("{error:#}"))
    };
    starting.await.map_err(copy)
}

#[async_trait]
impl Upload for CloudUpload {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.size += bytes.len() as u64;
        self.filled += bytes.len();
        self.filling.push_back(bytes);
        while self.filled > self.room() {
            drop(self.send_part()?);
            self.wait_until((BUFFER_BYTES / self.part_bytes).saturating_sub(1)).await?;
        }
        Ok(())
    }

    async fn finish(mut self: Box<Self>) -> Result<Option<Uploaded>> {
        let key = if self.multipart.is_some() {
            self.complete().await?;
            self.plan.unique_key.clone()
        } else if self.put_whole().await? {
            self.plan.key.clone()
        } else {
            return Ok(None);
        };
        let storage_class = match self.placement.class.take() {
            None => self.store.inherited_class(&key).await,
            given => given,
        };
        Ok(Some(Uploaded { key, storage_class, locked_until: self.placement.until }))
    }
}

impl Drop for CloudUpload {
    fn drop(&mut self) {
        let Some(starting) = self.multipart.take() else { return };
        let (mut sending, may_be_complete) =
            (std::mem::take(&mut self.sending), self.may_be_complete);
        blocking::clean_up(&self.runtime, async move {
            // A part that arrives after the abort would be kept.
            sending.shutdown().await;
            if let Ok(multipart) = starting.await
                && let Err(error) = multipart.abort(may_be_complete).await
            {
                tracing::warn!("an unfinished upload stays until a later run clears it: {error:#}");
            }
        });
    }
}
