//! Lists the archived transactions, with what each did to which table.

mod base;
mod filter;
mod gaps;
mod scan;
mod spool;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use self::{
    filter::Filter,
    scan::{Sink, Unreadable},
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
    filter: Filter,
    spool: Spool,
}

impl History {
    /// Gives `take` the transactions and the gaps, newest last.
    pub fn each(&mut self, mut take: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let mut gaps = self.gaps.iter().peekable();
        for transaction in self.spool.read()? {
            let transaction = transaction?;
            while let Some(gap) = gaps.next_if(|gap| gap.after_windows <= transaction.window) {
                take(Event::Gap(gap))?;
            }
            if self.filter.keeps(&transaction) {
                take(Event::Transaction(&transaction))?;
            }
        }
        gaps.try_for_each(|gap| take(Event::Gap(gap)))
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
    let (windows, mut gaps) = windows_and_gaps(&catalog, &target, period);

    // 2. Read each window's WAL, starting from the table names in its base.
    let (filter, spool) = (Filter::new(options), Spool::new(&options.scratch_dir));
    let (mut sink, mut problems) = (Sink { period, filter, spool }, catalog.problems.clone());
    let reader = Reader { secondary, chain: &objects.chain, target: &target, options };
    for (number, (window, range)) in windows.iter().enumerate() {
        let unreadable;
        (sink, unreadable) = reader.read(window, (sink, number)).await?;
        if let Some(Unreadable { after, problem }) = unreadable {
            let at = gaps.partition_point(|gap| gap.after_windows <= number);
            gaps.insert(at, Gap::new(after, range.to.clone(), problem.clone(), number + 1));
            problems.push(problem);
        }
    }
    sink.spool.flush()?;
    match sink.filter.check_names() {
        Err(unknown) if !windows.is_empty() && gaps.is_empty() && problems.is_empty() => {
            return Err(unknown);
        }
        Err(unknown) => tracing::warn!("{unknown}; it may have come or gone in a gap"),
        Ok(()) => {}
    }

    // 3. Give each gap its command.
    let has_several_generations = catalog.generations().len() > 1;
    for gap in &mut gaps {
        let generation = ["--generation", &gap.to.generation];
        let generation = generation.into_iter().filter(|_| has_several_generations);
        let command = |flags| options.undo.clone().with(flags).with(generation).to_string();
        gap.undo = gap.undo_flags().map(command);
    }
    let is_shown = |it: &&Entry| target.allows(it.generation()) && period.holds(it.committed_at());
    Ok(History {
        windows: windows.into_iter().map(|(_, range)| range).collect(),
        gaps,
        backups: catalog.backups().iter().filter(is_shown).cloned().collect(),
        pins: secondary.read_pins(objects.inventory.objects()).await?.all,
        has_several_generations,
        problems,
        filter: sink.filter,
        spool: sink.spool,
    })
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
        tracing::warn!(
            "no WAL is archived, so only the steps from backup to backup can be shown; \
             `archiver run --follow-wal` archives every transaction"
        );
    }
    Ok(())
}

/// Those of the period, with each gap's place counted among the windows that are returned.
fn windows_and_gaps<'a>(
    catalog: &'a Catalog,
    target: &Target,
    period: Period,
) -> (Vec<(&'a Window, Range)>, Vec<Gap>) {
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
    (shown.into_iter().map(|at| all[at].clone()).collect(), gaps)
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
    ) -> Result<(Sink, Option<Unreadable>)> {
        let is_idle = |from: &Point| window.end().is_some_and(|end| end.id() == from.id());
        let Some((base, from)) =
            self.base(window).filter(|it| !is_idle(it.1) || sink.filter.has_tables())
        else {
            return Ok((sink, None));
        };
        let from = from.clone();
        let state =
            match base::read(self.secondary, base, window.header.layout, self.options).await {
                Err(cause) if error::kind(&cause) == ErrorKind::Damaged => {
                    let problem = format!("the WAL's base, {}, is damaged: {cause:#}", base.backup);
                    return Ok((sink, Some(Unreadable { after: from, problem })));
                }
                state => state
                    .with_context(|| format!("cannot read the table names in {}", base.backup))?,
            };
        let wal = WalReader::new(self.chain, window, base.chunks, &self.options.identities);
        blocking::run(move |worker| {
            let unreadable = scan::read_window(&worker, &wal, (state, from), (&mut sink, number))
                .context("cannot read the archived WAL")?;
            Ok((sink, unreadable))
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
