//! Lists the archived transactions, with what each did to which table.

mod base;
mod filter;
mod gaps;
mod items;
mod offers;
mod overlaps;
mod scan;
mod spool;

use std::{collections::HashMap, path::PathBuf};

use anyhow::{Context, Result, bail};
use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use self::{
    filter::Filter,
    offers::Offers,
    overlaps::{Fate, Overlaps, Reading},
    scan::{Place, Sink, Unreadable},
    spool::Spool,
};
pub(crate) use self::{filter::is_destructive, gaps::Gap};
use super::restore::replay::reader::WalReader;
use crate::{
    archive::encryption::Identities,
    catalog::{
        Catalog,
        load::{Scope, load},
        target::{Select, Target},
        window::{Base, Range, Window},
    },
    commit::Point,
    entry::Entry,
    error::{self, ErrorKind, usage},
    hint::CommandLine,
    pipeline::{blocking, progress::Progress},
    postgres::{changes::table::TableChange, lsn::Lsn},
    secondary::{Secondary, pins::Pin, wal::chain::Chain},
    time::{self, Time},
};

pub(crate) struct HistoryOptions {
    pub period: Period,
    pub generation: Option<String>,
    /// Keeps the transactions that changed any of these tables.
    pub tables: Vec<String>,
    /// Keeps the transactions that may have destroyed data.
    pub destructive: bool,
    pub identities: Identities,
    pub scratch_dir: PathBuf,
    pub progress: Progress,
    /// `archiver undo` with the flags that reach the store.
    pub undo: CommandLine,
}

/// Both ends belong to it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Period {
    pub since: Option<Time>,
    pub until: Option<Time>,
}

impl Period {
    fn ends_before(self, time: Time) -> bool {
        self.until.is_some_and(|until| until < time)
    }

    fn holds(self, time: Time) -> bool {
        !self.ends_before(time) && self.since.is_none_or(|since| since <= time)
    }

    fn overlaps(self, a: &Point, b: &Point) -> bool {
        let (a, b) = (a.committed_at, b.committed_at);
        !self.ends_before(a.min(b)) && self.since.is_none_or(|since| since <= a.max(b))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Transaction {
    pub xid: u32,
    #[serde(serialize_with = "time::serialize")]
    pub time: Time,
    /// Where its commit record ends.
    pub lsn: Lsn,
    /// The commit of the primary that holds it.
    pub commit_seq: u64,
    pub generation: String,
    /// Empty if it changed only system catalogs.
    pub tables: Vec<TableChange>,
    /// It began before its window did, and may have done more.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    /// A rollback of the primary undid it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rolled_back: bool,
    /// Where a rollback may have given its XID out twice, a time that names the state before it.
    #[serde(skip)]
    pub time_before: Option<Time>,
    /// Its place in [`History::windows`].
    pub window: usize,
}

pub(crate) enum Event<'a> {
    Transaction(&'a Transaction),
    Gap(&'a Gap),
}

/// The result of [`run`].
pub(crate) struct History {
    pub windows: Vec<Range>,
    pub gaps: Vec<Gap>,
    pub backups: Vec<Entry>,
    pub pins: Vec<Pin>,
    /// Whether a command must name its generation to be clear.
    pub has_several_generations: bool,
    /// The damage that hides transactions. Each is a gap too.
    pub problems: Vec<String>,
    /// The newest backup, if no archived WAL goes on from it and the period does.
    pub unfollowed: Option<Entry>,
    /// How many transactions [`Self::each`] left out only because they are not destructive.
    pub not_destructive: usize,
    filter: Filter,
    overlaps: Overlaps,
    spool: Spool,
}

impl History {
    /// Gives `take` the transactions and the gaps, newest last.
    pub fn each(&mut self, mut take: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let lost_xids = self.lost_xids()?;
        let mut gaps = self.gaps.iter().peekable();
        self.not_destructive = 0;
        for transaction in self.spool.read()? {
            let mut transaction = transaction?;
            while let Some(gap) = gaps.next_if(|gap| gap.after_windows <= transaction.window) {
                take(Event::Gap(gap))?;
            }
            let fate = self.overlaps.fate(&transaction);
            if fate != Fate::Repeated && self.filter.keeps(&transaction) {
                let lost = lost_xids.get(&transaction.generation);
                let is_shared = lost.is_some_and(|it| (it.0..=it.1).contains(&transaction.xid));
                transaction.time_before =
                    is_shared.then(|| self.overlaps.time_before(&transaction));
                transaction.rolled_back = fate == Fate::RolledBack;
                take(Event::Transaction(&transaction))?;
            } else if fate != Fate::Repeated && self.filter.keeps_table_of(&transaction) {
                self.not_destructive += 1;
            }
        }
        gaps.try_for_each(|gap| take(Event::Gap(gap)))
    }

    /// By generation, the lowest and the highest XID of the transactions that a rollback undid.
    fn lost_xids(&mut self) -> Result<HashMap<String, (u32, u32)>> {
        let mut lost = HashMap::new();
        if self.overlaps.is_empty() {
            return Ok(lost);
        }
        for transaction in self.spool.read()? {
            let transaction = transaction?;
            if self.overlaps.fate(&transaction) == Fate::RolledBack {
                let xid = transaction.xid;
                let (low, high) = lost.entry(transaction.generation).or_insert((xid, xid));
                (*low, *high) = (xid.min(*low), xid.max(*high));
            }
        }
        Ok(lost)
    }
}

pub(crate) async fn run(secondary: &Secondary, options: &HistoryOptions) -> Result<History> {
    // 1. Find the windows of the period, each with the last base before it.
    let period = options.period;
    if period.since.is_some_and(|since| period.ends_before(since)) {
        return Err(usage!("--since is later than --until"));
    }
    let start = period.since.and_then(|it| it.checked_sub_signed(TimeDelta::milliseconds(1)));
    let target = Target {
        select: Select::Time(start.unwrap_or(Time::MIN_UTC)),
        generation: options.generation.clone(),
        keys: options.identities.recipients(),
    };
    let (catalog, objects) = load(secondary, Scope::Restore(&target)).await?;
    check_catalog(secondary, &catalog, &target)?;
    let (windows, mut gaps, mut overlaps) = windows_and_gaps(&catalog, &target, period);

    // 2. Read each window's WAL, starting from the table names in its base.
    let (filter, spool) = (Filter::new(options), Spool::new(&options.scratch_dir));
    let (mut sink, mut problems) = (Sink { period, filter, spool }, catalog.problems.clone());
    let reader = Reader { secondary, chain: &objects.chain, target: &target, options };
    let (mut readings, mut offers) =
        (Vec::new(), Offers::new(&catalog, &target, secondary.clock.now()));
    for (number, (window, range)) in windows.iter().enumerate() {
        let (reading, unreadable);
        (sink, (reading, unreadable)) =
            reader.read(window, (sink, number), overlaps.reached_before(number)).await?;
        readings.push(reading);
        if let Some(Unreadable { after, problem, base }) = unreadable {
            offers.add_damage(window, &after, base);
            let at = gaps.partition_point(|gap| gap.after_windows <= number);
            gaps.insert(at, Gap::new(after, range.to.clone(), problem.clone(), number + 1));
            problems.push(problem);
        }
    }
    overlaps.finish(readings);
    sink.spool.flush()?;
    match sink.filter.check_names() {
        Err(unknown) if !windows.is_empty() && gaps.is_empty() && problems.is_empty() => {
            return Err(unknown);
        }
        Err(unknown) => {
            tracing::warn!("{unknown}; a table of that name may have come or gone in a gap")
        }
        Ok(()) => {}
    }

    // 3. Give each gap its command.
    let has_several_generations = catalog.generations().len() > 1;
    for gap in &mut gaps {
        let generation = ["--generation", &gap.to.generation];
        let generation = generation.into_iter().filter(|_| has_several_generations);
        let command = |flags| options.undo.clone().with(flags).with(generation).to_string();
        gap.undo = offers.undo_flags(gap).map(command);
    }
    let is_shown = |it: &&Entry| target.allows(it.generation()) && period.holds(it.committed_at());
    Ok(History {
        windows: windows.into_iter().map(|(_, range)| range).collect(),
        gaps,
        backups: catalog.backups().iter().filter(is_shown).cloned().collect(),
        pins: secondary.read_pins(objects.inventory.objects()).await?.all,
        has_several_generations,
        problems,
        unfollowed: unfollowed(&catalog, &target, period).cloned(),
        not_destructive: 0,
        filter: sink.filter,
        overlaps,
        spool: sink.spool,
    })
}

fn unfollowed<'a>(catalog: &'a Catalog, target: &Target, period: Period) -> Option<&'a Entry> {
    let newest = catalog.index.newest().filter(|it| target.allows(it.generation()))?;
    let mut windows = catalog.windows.iter().filter(|it| it.generation() == newest.generation());
    let is_followed =
        windows.any(|it| it.end().is_some_and(|end| end.committed_at >= newest.committed_at()));
    (!is_followed && !period.ends_before(newest.committed_at())).then_some(newest)
}

fn check_catalog(secondary: &Secondary, catalog: &Catalog, target: &Target) -> Result<()> {
    let generations = catalog.generations();
    if generations.is_empty() {
        bail!("{}", secondary.no_backups());
    }
    if let Some(name) = target.generation.as_deref().filter(|name| !generations.contains(name)) {
        bail!("there is no generation {name}; `archiver list` shows all");
    }
    if catalog.windows.iter().all(|window| !target.allows(window.generation())) {
        let remedy = match catalog.index.newest().and_then(|newest| newest.source) {
            Some(_) => "only a database on zeropg has its WAL archived",
            None => "`archiver run --follow-wal` archives every transaction",
        };
        tracing::warn!(
            "no WAL is archived, so only the steps from backup to backup can be shown; {remedy}"
        );
    }
    Ok(())
}

/// Those of the period, with each gap's place counted among the windows that are returned.
fn windows_and_gaps<'a>(
    catalog: &'a Catalog,
    target: &Target,
    period: Period,
) -> (Vec<(&'a Window, Range)>, Vec<Gap>, Overlaps) {
    let allowed = catalog.windows.iter().filter(|window| target.allows(window.generation()));
    let all: Vec<_> = allowed.filter_map(|window| Some((window, window.range()?))).collect();
    let reason = |window: &Window| window.broken_before.clone().or(window.header.gap.clone());
    let outline: Vec<_> = all.iter().map(|(it, range)| (range.clone(), reason(it))).collect();
    let is_shown = |at: &usize| period.overlaps(&all[*at].1.from, &all[*at].1.to);
    let shown: Vec<_> = (0..all.len()).filter(is_shown).collect();

    let mut gaps = gaps::find(catalog, target, &outline);
    gaps.retain(|gap| period.overlaps(&gap.from, &gap.to));
    for gap in &mut gaps {
        gap.after_windows = shown.partition_point(|at| *at < gap.after_windows);
    }
    let windows = shown.iter().map(|at| all[*at].clone()).collect();
    let last_commits = catalog.generations().into_iter().filter_map(|it| catalog.last_commit(it));
    let ranges = all.into_iter().map(|(_, range)| range).collect();
    (windows, gaps, Overlaps::new(ranges, shown, last_commits.map(|it| it.point).collect()))
}

struct Reader<'a> {
    secondary: &'a Secondary,
    chain: &'a Chain,
    target: &'a Target,
    options: &'a HistoryOptions,
}

impl Reader<'_> {
    async fn read(
        &self,
        window: &Window,
        (mut sink, number): (Sink, usize),
        earlier_end: Option<&Point>,
    ) -> Result<(Sink, (Reading, Option<Unreadable>))> {
        let is_idle = |from: &Point| window.end().is_some_and(|end| end.id() == from.id());
        // Only its base's WAL shows where a new commit's history parted from the earlier one.
        let may_diverge = |(base, from): &(&Base, &Point)| {
            let redo = base.backup.start_lsn.unwrap_or(base.chunks.lsn);
            earlier_end.is_some_and(|end| redo < end.lsn && end.committed_at < from.committed_at)
        };
        let is_needed =
            |it: &(&Base, &Point)| !is_idle(it.1) || may_diverge(it) || sink.filter.has_tables();
        let Some((base, from)) = self.base(window).filter(is_needed) else {
            return Ok((sink, (Reading::default(), None)));
        };
        let place = Place { window: number, shared_to: earlier_end.map_or(Lsn(0), |it| it.lsn) };
        let from = from.clone();
        let state =
            match base::read(self.secondary, base, window.header.layout, self.options).await {
                Err(cause) if error::kind(&cause) == ErrorKind::Damaged => {
                    let problem = format!("the WAL's base, {}, is damaged: {cause:#}", base.backup);
                    let base = Some(base.backup.key.clone());
                    return Ok((
                        sink,
                        (Reading::default(), Some(Unreadable { after: from, problem, base })),
                    ));
                }
                state => state
                    .with_context(|| format!("cannot read the table names in {}", base.backup))?,
            };
        let wal = WalReader::new(self.chain, window, base.chunks, &self.options.identities);
        blocking::run(move |worker| {
            let read = scan::read_window(&worker, &wal, (state, from), (&mut sink, place))
                .context("cannot read the archived WAL")?;
            Ok((sink, read))
        })
        .await
    }

    /// The last base before the period, or else the first, and the commit that it serves from.
    fn base<'w>(&self, window: &'w Window) -> Option<(&'w Base, &'w Point)> {
        let served = |base: &'w Base| Some((base, base.from.as_ref()?));
        let mut bases = window.bases.iter().filter_map(served);
        let near = bases.rfind(|(base, from)| self.target.fits_base(&base.backup, from));
        near.or_else(|| served(window.first_base()?))
    }
}
