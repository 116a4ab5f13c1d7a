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

use super::{Cloud, multipart::Multipart, retry::Importance, tiering::Placement};
use crate::{
    pipeline::blocking,
    store::{Condition, Store, StoreErrorKind, Upload, UploadPlan, Uploaded},
};

const MAX_WHOLE_BYTES: usize = 8 << 20;
/// The smallest part that S3 takes. Small parts keep more requests in flight in the same memory.
pub(crate) const MIN_PART_BYTES: u64 = 5 << 20;
/// The memory for the part that is being filled and for those that are being sent.
const BUFFER_BYTES: usize = 20 << 20;
const MAX_PARTS: usize = 10_000;
/// Fewer than [`MAX_PARTS`], to leave room for an archive that outgrows its estimate.
const PLANNED_PARTS: u64 = 7000;

type PendingStart = Shared<BoxFuture<'static, Result<Multipart, Arc<anyhow::Error>>>>;

pub(super) struct CloudUpload {
    store: Cloud,
    plan: UploadPlan,
    placement: Placement,
    runtime: Handle,
    /// The same for every part but the last, as some stores demand.
    part_bytes: usize,
    buffer: VecDeque<Bytes>,
    buffered: usize,
    size: u64,
    /// Set while there is a multipart upload to abort.
    multipart: Option<PendingStart>,
    may_be_complete: bool,
    in_flight: JoinSet<Result<(usize, String)>>,
    sent: Vec<(usize, String)>,
}

impl CloudUpload {
    pub fn new(store: Cloud, plan: UploadPlan) -> Self {
        Self {
            part_bytes: MIN_PART_BYTES.max(plan.expected_size / PLANNED_PARTS) as usize,
            placement: store.placement(),
            store,
            plan,
            runtime: Handle::current(),
            buffer: VecDeque::new(),
            buffered: 0,
            size: 0,
            multipart: None,
            may_be_complete: false,
            in_flight: JoinSet::new(),
            sent: Vec::new(),
        }
    }

    /// Removes up to `limit` bytes from the front of the buffer.
    fn take(&mut self, limit: usize) -> PutPayload {
        let mut left = limit.min(self.buffered);
        self.buffered -= left;
        std::iter::from_fn(|| {
            let next = self.buffer.front_mut().filter(|_| left > 0)?;
            let piece =
                if next.len() > left { next.split_to(left) } else { self.buffer.pop_front()? };
            left -= piece.len();
            Some(piece)
        })
        .collect()
    }

    /// How many bytes may stay buffered for `finish` to send, as the last part or the whole object.
    fn buffer_limit(&self) -> usize {
        let whole = if self.multipart.is_none() { MAX_WHOLE_BYTES } else { 0 };
        self.part_bytes.max(whole)
    }

    /// The first part starts the upload, so that the writer need not wait for that.
    fn send_part(&mut self) -> Result<PendingStart> {
        let number = self.sent.len() + self.in_flight.len() + 1;
        let key = &self.plan.unique_key;
        ensure!(number <= MAX_PARTS, "{} needs over {MAX_PARTS} parts", self.store.url(key));
        let multipart = self.multipart.get_or_insert_with(|| {
            let headers = self.placement.headers.clone();
            let start = Multipart::start(self.store.clone(), key.clone(), headers);
            start.map(|started| started.map_err(Arc::new)).boxed().shared()
        });
        let (starting, body) = (multipart.clone(), self.take(self.part_bytes));
        let multipart = starting.clone();
        let send = async move { Ok((number, started(starting).await?.send(number, body).await?)) };
        self.in_flight.spawn_on(send.in_current_span(), &self.runtime);
        Ok(multipart)
    }

    async fn wait_for_parts(&mut self, max_in_flight: usize) -> Result<()> {
        while self.in_flight.len() > max_in_flight
            && let Some(part) = self.in_flight.join_next().await
        {
            self.sent.push(part??);
        }
        Ok(())
    }

    /// False if the key was taken.
    async fn put_whole(&mut self) -> Result<bool> {
        let (body, store, key) = (self.take(self.buffered), &self.store, &self.plan.key);
        let call = store.put_call(key).headers(self.placement.headers.clone());
        let call = call.body(body).importance(Importance::Transfer);
        if store.write(&call, None, Condition::Absent).await?.is_some() {
            return Ok(true);
        }
        // Our own write may have landed and lost its reply.
        Ok(store.head_reply(key).await?.is_some_and(|stored| store.is_written_by(&stored, &call)))
    }

    async fn complete(&mut self) -> Result<()> {
        let multipart = self.send_part()?;
        self.wait_for_parts(0).await?;
        self.sent.sort_unstable();
        let parts: Vec<_> = self.sent.drain(..).map(|(_, part)| part).collect();
        self.may_be_complete = true;
        let headers = self.placement.headers.clone();
        started(multipart).await?.complete(&parts, self.size, headers).await?;
        self.multipart = None;
        Ok(())
    }
}

async fn started(starting: PendingStart) -> Result<Multipart> {
    let copy = |error: Arc<anyhow::Error>| {
        StoreErrorKind::of(&error).unwrap_or(StoreErrorKind::Refused).error(format!("{error:#}"))
    };
    starting.await.map_err(copy)
}

#[async_trait]
impl Upload for CloudUpload {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.size += bytes.len() as u64;
        self.buffered += bytes.len();
        self.buffer.push_back(bytes);
        while self.buffered > self.buffer_limit() {
            drop(self.send_part()?);
            self.wait_for_parts((BUFFER_BYTES / self.part_bytes).saturating_sub(1)).await?;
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
        let (mut in_flight, may_be_complete) =
            (std::mem::take(&mut self.in_flight), self.may_be_complete);
        blocking::clean_up(&self.runtime, async move {
            // A part that arrives after the abort would be kept.
            in_flight.shutdown().await;
            if let Ok(multipart) = starting.await
                && let Err(error) = multipart.abort(may_be_complete).await
            {
                tracing::warn!("an unfinished upload stays until a later run clears it: {error:#}");
            }
        });
    }
}
