//! The follower: copies each commit's WAL from the primary into the chain.

mod copy;

use anyhow::{Result, bail};
use chrono::TimeDelta;
use futures::TryStreamExt;
use serde::Serialize;

use super::{
    backup::{self, BackupOptions, Outcome},
    follow::copy::{Copier, Draft, GapReason},
};
use crate::{
    archive::format::Format,
    catalog::timeline::Window,
    commit::Point,
    entry::{Entry, Sha256},
    error::{damaged, usage},
    pipeline::blocking,
    primary::{
        Primary,
        manifest::{Manifest, State},
        segments, snapshot_wal,
        watch::Watch,
    },
    secondary::{
        Secondary,
        index::Index,
        wal::{
            chain::{Chain, Span},
            chunk::{Chunk, FirstBase, Header, WindowHeader},
            pack,
        },
    },
    store::Condition,
    time::Time,
};

/// Each further attempt means that the writer compacted, or that another follower was faster.
const MAX_ATTEMPTS: u32 = 50;
/// How long it trusts that its window still has a base, which a prune or a lost index can take.
const TRUST: TimeDelta = TimeDelta::minutes(5);
const NO_BASE: &str = "no base backup was left for the WAL";

/// What one pass did.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pass {
    pub chunks: u64,
    pub bytes: u64,
    /// Why a new window had to be started.
    pub gap: Option<String>,
    /// The base backup that was stored for it.
    pub base: Option<Entry>,
    /// The last commit that is safe in the secondary.
    pub archived: Option<Point>,
    /// Why there was nothing to follow.
    pub skipped: Option<String>,
}

impl Pass {
    /// Fails if the base is a copy of a damaged database.
    pub fn check(&self) -> Result<()> {
        let damage = self.base.as_ref().and_then(|base| Some((base, base.damage()?)));
        let Some((base, why)) = damage else { return Ok(()) };
        Err(damaged!("the database is damaged: {why}; {base} is stored and marked"))
    }
}

pub(crate) struct Follower {
    primary: Primary,
    secondary: Secondary,
    options: BackupOptions,
    /// Set only between passes that ended well, so that any other pass starts from the stores.
    settled: Option<(End, Watch, Pass)>,
}

/// The end of the chain, as last seen.
struct End {
    /// The highest number taken.
    number: u64,
    /// The chunk to continue from, or why none will do. An empty chain has neither.
    tip: Result<(Header, Option<Sha256>), Option<GapReason>>,
    /// Why the window, though it can be brought up to date, must not go on.
    defect: Option<GapReason>,
    checked_at: Time,
}

/// How an attempt to reach a manifest ended.
enum Step {
    Reached,
    GapReason(GapReason),
    /// What it knew of the primary or of the chain was out of date.
    Stale,
}

impl Follower {
    /// `options` say how a base backup is stored, and who can decrypt the chunks.
    pub fn new(primary: Primary, secondary: Secondary, options: BackupOptions) -> Self {
        Self { primary, secondary, options, settled: None }
    }

    /// Archives the WAL up to the primary's current commit. It may be dropped at any point.
    pub async fn poll(&mut self) -> Result<Pass> {
        let (now, mut known) = (self.secondary.clock.now(), None);
        if let Some((end, mut watch, idle)) = self.settled.take() {
            let Some(state) = self.primary.poll(&mut watch, now).await? else {
                self.settled = Some((end, watch, idle.clone()));
                return Ok(idle);
            };
            known = ((now - end.checked_at).abs() <= TRUST).then_some((end, state, watch));
        }
        let (is_cold, mut pass) = (known.is_none(), Pass::default());
        for attempt in 0..MAX_ATTEMPTS {
            let (mut end, state, watch) = match known.take() {
                Some(known) => known,
                None => {
                    // The chain first: a manifest older than its end would look like a rollback.
                    let end = self.find_end().await?;
                    let (state, watch) = self.primary.watch(now).await?;
                    (end, state, watch)
                }
            };
            let before = end.number;
            if self.reach(&mut end, state, &mut pass).await? {
                let filled = |number: u64| number.saturating_sub(1) / pack::SMALL_PACK;
                if end.number > pack::SMALL_PACK
                    && (is_cold || attempt > 0 || filled(before) != filled(end.number))
                    && let Err(error) = pack::tidy(&self.secondary.store).await
                {
                    tracing::warn!("cannot pack WAL chunks, which stay as they are: {error:#}");
                }
                let (archived, skipped) = (pass.archived.clone(), pass.skipped.clone());
                self.settled = Some((end, watch, Pass { archived, skipped, ..Pass::default() }));
                return Ok(pass);
            }
            self.secondary.clock.back_off(attempt.min(3)).await;
        }
        bail!("the primary or the WAL chain changed under {MAX_ATTEMPTS} attempts in a row")
    }

    async fn find_end(&self) -> Result<End> {
        if self.primary.store.identity() == self.secondary.store.identity() {
            return Err(usage!("the primary and the secondary are the same place"));
        }
        self.secondary.store.create().await?;
        let chain = Chain::list(&self.secondary.store, 1).await?;
        let (mut problems, mut defect) = (Vec::new(), None);
        let latest = chain.latest_sound(1, chain.last(), &mut problems).await?;
        let index = self.secondary.read_index().await?;
        self.check_encryption(&index)?;
        // Below the floor a chunk would be taken for a pruned one.
        let number = chain.last().max(index.wal_floor().map_or(0, |floor| floor.chunk));
        let tip = match latest {
            _ if number > chain.last() => Err(Some("the archived WAL is gone".into())),
            Some(chunk) if problems.is_empty() => {
                let window = Window::ending_with(&chunk);
                if window.defect(&chain, &index).is_some() {
                    // A listing can miss chunks that were packed while it ran.
                    defect = window.defect(&Chain::list(&chain.store, 1).await?, &index);
                }
                match window.start(&chain, &index).await? {
                    Some(_) => Ok((chunk.header, Some(chunk.hash))),
                    None => Err(Some(NO_BASE.into())),
                }
            }
            _ => Err(problems.into_iter().next()),
        };
        Ok(End { number, tip, defect, checked_at: self.secondary.clock.now() })
    }

    fn check_encryption(&self, index: &Index) -> Result<()> {
        match index.newest().filter(|newest| Format::of_key(&newest.key).encrypted) {
            Some(newest) if self.options.encrypt_to.is_empty() => Err(usage!(
                "the newest backup, {newest}, is encrypted and the WAL would not be; give \
                 --encrypt-to, or first back up a new commit without it"
            )),
            _ => Ok(()),
        }
    }

    /// False if it must look at both stores again.
    async fn reach(&self, end: &mut End, state: State, pass: &mut Pass) -> Result<bool> {
        let manifest = match state.committed() {
            Ok(manifest) => manifest,
            Err(why) => {
                pass.skipped =
                    Some(format!("nothing to follow in {}: {why}", self.primary.store.url("")));
                return Ok(true);
            }
        };
        let gap = match &end.tip {
            Err(gap) => gap.clone(),
            Ok(_) => match self.extend(end, &manifest, pass).await? {
                Step::GapReason(why) => Some(why),
                Step::Reached if end.defect.is_some() => end.defect.clone(),
                step => return Ok(matches!(step, Step::Reached)),
            },
        };
        // What we lack, another follower may have copied while it was there.
        if Chain::list(&self.secondary.store, end.number + 1).await?.last() > 0 {
            return Ok(false);
        }
        self.open_window(end, gap, pass).await
    }

    /// Starts a window at a base backup of the current commit.
    async fn open_window(
        &self,
        end: &mut End,
        gap: Option<GapReason>,
        pass: &mut Pass,
    ) -> Result<bool> {
        let report = backup::base(&self.primary, &self.secondary, &self.options).await?;
        let Some(base) = report.backup else { return Ok(false) };
        if report.outcome != Outcome::Unchanged {
            pass.base = Some(base.clone());
        }
        // After a lost index, that backup has listed the window's base again.
        if gap.as_deref() == Some(NO_BASE) && self.find_end().await?.tip.is_ok() {
            return Ok(false);
        }
        base.damage().inspect(|why| tracing::warn!("the base backup, {base}, is damaged: {why}"));
        let Ok(manifest) = self.primary.state().await?.committed() else { return Ok(false) };
        let Some((layout, flushed)) = manifest.layout.zip(manifest.flush_lsn) else {
            // A version 1 manifest ships no WAL: the backup is all there is.
            pass.skipped = Some(format!("the primary ships no WAL yet, and {base} is its backup"));
            return Ok(base.commit_id() == manifest.commit.id());
        };
        let Some(redo) = base.start_lsn.filter(|_| base.is_base()) else {
            if base.commit_id() == manifest.commit.id() {
                bail!("cannot follow the WAL of this Postgres version; upgrade archiver");
            }
            return Ok(false);
        };
        // A segment may end inside a record. These two are always at a record's start. The window
        // must hold the base's last record, or a primary with another history could continue it.
        let start_lsn = match base.last_record {
            Some(last) if flushed < last.end_lsn => flushed,
            None if base.commit_id() != manifest.commit.id() => return Ok(false),
            _ => redo,
        };
        let window = WindowHeader {
            first_chunk: end.number + 1,
            generation: base.generation().into(),
            start_lsn,
            layout,
            base: FirstBase {
                commit_seq: base.commit_seq,
                committed_at: base.committed_at.clone(),
                last_record: base.last_record,
            },
            gap: gap.clone(),
        };
        (end.tip, end.defect) = (Ok((Header::before(window), None)), None);
        match self.extend(end, &manifest, pass).await? {
            Step::GapReason(why) if base.commit_id() == manifest.commit.id() => {
                Err(damaged!("{why}"))
            }
            Step::GapReason(_) | Step::Stale => Ok(false),
            Step::Reached => {
                gap.iter().for_each(|why| {
                    tracing::warn!("the WAL has a gap, since {why}; a new window starts at {base}")
                });
                pass.gap = gap;
                Ok(true)
            }
        }
    }

    async fn extend(&self, end: &mut End, manifest: &Manifest, pass: &mut Pass) -> Result<Step> {
        let Ok((tip, _)) = &end.tip else { return Ok(Step::Stale) };
        if let Some(point) = tip.reached.as_ref().filter(|it| it.id() == manifest.commit.id()) {
            pass.archived = Some(point.clone());
            return Ok(Step::Reached);
        }
        let copied = match Copier::new(tip, manifest) {
            Ok(copier) => self.copy(copier, end, manifest, pass).await,
            Err(why) => Ok(Step::GapReason(why)),
        };
        match copied {
            Err(error) => self.primary.retry_if_stale(manifest, error).await.map(|()| Step::Stale),
            step => step,
        }
    }

    async fn copy(
        &self,
        mut copier: Copier,
        end: &mut End,
        manifest: &Manifest,
        pass: &mut Pass,
    ) -> Result<Step> {
        let (store, from) = (&self.primary.store, copier.next());
        let skipped = manifest.segments.partition_point(|segment| segment.end_lsn <= from);
        let wanted = &manifest.segments[skipped..];
        let mut address = wanted.first().map_or(from, |segment| segment.start_lsn);
        let shipped = segments::read(store, wanted).await?.map_ok(move |bytes| {
            let start = address;
            address.0 += bytes.len() as u64;
            (start, bytes)
        });
        // The WAL that led up to a compaction is never a segment. Only the new snapshot has it.
        let compacted = snapshot_wal::read(store, manifest, from).await?;
        let compacted = futures::stream::iter(compacted.into_iter().map(Ok));
        let mut wal = futures::StreamExt::chain(compacted, shipped);
        while let Some((address, bytes)) = wal.try_next().await? {
            match copier.push(address, &bytes) {
                Err(why) => return Ok(Step::GapReason(why)),
                Ok(Some(draft)) => {
                    if !self.append(end, draft, pass).await? {
                        return Ok(Step::Stale);
                    }
                }
                Ok(None) => {}
            }
        }
        Ok(match copier.finish(manifest) {
            Err(why) => Step::GapReason(why),
            Ok(draft) => {
                if self.append(end, draft, pass).await? {
                    Step::Reached
                } else {
                    Step::Stale
                }
            }
        })
    }

    /// False if the chain has gone on without us.
    async fn append(&self, end: &mut End, (header, wal): Draft, pass: &mut Pass) -> Result<bool> {
        let (store, number) = (&self.secondary.store, end.number + 1);
        let previous = end.tip.as_ref().ok().and_then(|(_, hash)| *hash);
        let (header, recipients) =
            (Header { number, previous, ..header }, self.options.encrypt_to.clone());
        let chunk = blocking::run(move |_| Chunk::build(header, &wal, &recipients)).await?;
        let span = Span { first: number, last: number, size: chunk.stored.len() as u64 };
        if !store.put(&span.key(), chunk.stored, Condition::Absent).await? {
            return Ok(false);
        }
        pass.chunks += 1;
        pass.bytes += span.size;
        // The number is also free if its chunk has been packed or pruned. Then there are later ones.
        if Chain::list(store, number).await?.spans != [span] {
            return Ok(false);
        }
        pass.archived = chunk.header.reached.clone();
        (end.number, end.tip) = (number, Ok((chunk.header, Some(chunk.hash))));
        Ok(true)
    }
}
