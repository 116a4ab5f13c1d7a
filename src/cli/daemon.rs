//! `archiver run`

use std::{
    ffi::OsString,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    time::Duration,
};

use anyhow::Result;
use chrono_tz::Tz;

use super::{
    archive::{ArchiveArgs, IdentityArgs},
    copy_target::CopyTargetArgs,
    drill::CheckArgs,
    fleet::FleetArgs,
    notify::Notify,
    retention::RetentionArgs,
    stores::{PrimaryArgs, SecondaryArgs},
    tiers::{ThawArgs, TierArgs},
};
use crate::{
    catalog::target::Select,
    daemon::{self, Settings, Signals, Task},
    engine::Engine,
    error::usage,
    fleet::Fleet,
    notify::Webhook,
    ops::{copy::CopyOptions, restore::RestoreOptions, verify::VerifyOptions},
    schedule::{Schedule, parse_zone},
    secondary::Secondary,
};

const EXAMPLES: &str = "\
Examples:
  archiver run --primary ./bucket --secondary /mnt/cold --schedule '0 1 * * *' --window-days 14
  archiver run --primary s3://app/db --secondary s3://cold/db --schedule @hourly \\
      --verify-schedule @weekly --backup-on-exit --listen :9464
  archiver run --primary s3://app/db --secondary s3://cold/db --window-days 14 \\
      --restore-if-absent --follow-wal -- node app.js";

/// Beside an app, whose last commit is archived anyway.
const DEFAULT_SCHEDULE: &str = "@daily";

const MAX_DURATION: Duration = Duration::from_hours(366 * 24);
const WAL_POLL_INTERVAL: Duration = Duration::from_secs(1);
const MONITOR_INTERVAL: Duration = Duration::from_secs(10);
const FLEET_MONITOR_INTERVAL: Duration = Duration::from_mins(15);

/// Back up and prune on a schedule, until stopped
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    primary: PrimaryArgs,
    #[command(flatten)]
    secondary: SecondaryArgs,
    #[command(flatten)]
    timing: TimingArgs,
    #[command(flatten)]
    app: AppArgs,
    #[command(flatten)]
    monitoring: MonitoringArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    archive: ArchiveArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    checks: CheckArgs,
    #[command(flatten)]
    tier: TierArgs,
    #[command(flatten)]
    thaw: ThawArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    copy: CopyTargetArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Schedule")]
struct TimingArgs {
    /// When to back up, as in a Kubernetes CronJob: "0 1 * * *", @hourly or "@every 15m"
    /// [default with a COMMAND: @daily]
    #[arg(long, value_name = "CRON", required_unless_present = "command")]
    schedule: Option<String>,
    /// When to verify the newest backup
    #[arg(long, value_name = "CRON")]
    verify_schedule: Option<String>,
    /// When to restore the last archived commit and boot it. Needs Node
    #[arg(long, value_name = "CRON")]
    drill_schedule: Option<String>,
    /// The zone that the schedules are in, such as Europe/Berlin
    #[arg(long, value_name = "TZ", default_value = "UTC", value_parser = parse_zone)]
    time_zone: Tz,
    /// Start each scheduled run up to this much later, at random
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration)]
    jitter: Duration,
    /// Abandon a database's run after this long, and try again
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = positive)]
    deadline: Duration,
    /// Also back up whenever the primary has a new snapshot
    #[arg(long)]
    after_compaction: bool,
    /// Do that at most once in this time
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    after_compaction_interval: Duration,
    /// Archive each commit's WAL as it comes, for restores to a point in time
    #[arg(long)]
    follow_wal: bool,
    /// How often to look at the primary [default: 1s for --follow-wal; 10s for --after-compaction,
    /// --listen and --notify, or 15m with --fleet]
    #[arg(long, value_name = "DURATION", value_parser = positive)]
    poll_interval: Option<Duration>,
    /// How often --follow-wal looks at a fleet's idle databases [default: 20ms for each database,
    /// from 5s to 1m]
    #[arg(long, value_name = "DURATION", value_parser = positive)]
    idle_poll_interval: Option<Duration>,
    /// Take a last backup on SIGTERM or SIGINT
    #[arg(long)]
    backup_on_exit: bool,
    /// Exit within this time of the signal. Keep it under the supervisor's own limit
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = positive)]
    grace_period: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Beside the app")]
struct AppArgs {
    /// First restore the last archived commit, if the primary has no database
    #[arg(long)]
    restore_if_absent: bool,
    /// Exit 3 if there is no backup to restore either, and do not start with a new database
    #[arg(long)]
    require_primary: bool,
    /// Start this app, and pass signals on. When it ends, archive its last commit and exit with
    /// its code
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Monitoring")]
struct MonitoringArgs {
    /// Serve /healthz, /readyz and /metrics on HOST:PORT, or on :PORT for every interface
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Request this URL after each successful backup run. As a variable it stays out of `ps`
    #[arg(long, value_name = "URL")]
    heartbeat_url: Option<String>,
    /// Leave a database that has left the primary, as a deleted tenant has, out of the metrics
    #[arg(long, requires = "fleet")]
    ignore_vanished: bool,
}

impl Args {
    pub async fn run(self, notify: &Notify) -> Result<()> {
        let (mut signals, mut notifier) = (Signals::listen()?, notify.open("run")?);
        let settings = tokio::select! {
            settings = self.settings() => settings,
            _ = signals.next() => return Ok(()),
        };
        let settings = daemon::announce_failure(settings, &mut notifier).await?;
        daemon::run(settings, signals, notifier).await
    }

    /// Whatever can be known to be wrong without a store is refused here, and not at 01:00.
    async fn settings(&self) -> Result<Settings> {
        let (timing, mut schedules) = (&self.timing, Vec::new());
        for (task, cron) in [
            (Task::Backup, timing.schedule.as_deref().or(Some(DEFAULT_SCHEDULE))),
            (Task::Verify, timing.verify_schedule.as_deref()),
            (Task::Drill, timing.drill_schedule.as_deref()),
        ] {
            let Some(cron) = cron else { continue };
            schedules.push((task, Schedule::parse(cron, timing.time_zone)?));
        }
        let backup = self.archive.options(self.retention.policy()?)?;
        let identities = self.identity.read()?;
        let mut drill = self.checks.options(&self.archive.engine, identities.clone());
        drill.restore.select = Select::Latest;
        if timing.drill_schedule.is_some() {
            if !backup.encrypt_to.is_empty() && identities.is_empty() {
                return Err(usage!(
                    "a drill must decrypt what --encrypt-to encrypts; give --identity"
                ));
            }
            if drill.checks.iter().any(|sql| sql.trim().is_empty()) {
                return Err(usage!("--sql is empty; give a query, or leave the flag out"));
            }
            Engine::find(&drill.engine).await?;
        }
        let AppArgs { restore_if_absent, require_primary, command } = &self.app;
        if *restore_if_absent && !backup.encrypt_to.is_empty() && identities.is_empty() {
            return Err(usage!(
                "--restore-if-absent must decrypt what --encrypt-to encrypts; give --identity"
            ));
        }
        let restore =
            RestoreOptions { identities: identities.clone(), ..RestoreOptions::default() };
        let heartbeat = self.monitoring.heartbeat_url.as_deref();
        let heartbeat = heartbeat.map(|url| Webhook::parse("--heartbeat-url", url)).transpose()?;

        let primary = self.primary.open(&self.secondary).await?;
        if timing.follow_wal {
            primary.bucket()?;
        }
        let secondary = self.thaw.apply(self.tier.apply(self.secondary.config()));
        let copy = self.copy.open(&secondary).await?;
        let secondary = Secondary::open(&secondary).await?;
        let fleet = self.fleet.open(&secondary)?;
        if fleet.is_some() && *restore_if_absent {
            return Err(usage!(
                "--restore-if-absent would bring every deleted tenant back, and cannot be used with \
                 --fleet"
            ));
        }
        let monitor_interval = match (&fleet, timing.poll_interval) {
            (None, set) => set.unwrap_or(MONITOR_INTERVAL),
            (Some(_), Some(set)) if !timing.follow_wal => set,
            // A check costs many requests, and the follower tells the monitor of each change.
            (Some(_), _) => FLEET_MONITOR_INTERVAL,
        };
        let mut fleet = fleet.unwrap_or_else(|| Fleet::single(secondary.clone()));
        fleet.deadline = timing.deadline;
        fleet.check(&primary)?;
        // An app must not wait for a secondary that is down. The first backup makes this check too.
        if command.is_empty() {
            super::stores::check_not_swapped(&primary, &fleet, &secondary).await?;
        }
        if let Some(copy) = &copy {
            fleet.check_copy(copy)?;
            primary.check_apart_from(copy)?;
        }
        let copy_options = CopyOptions {
            policy: self.copy.policy(self.retention.no_retention)?,
            auto_accept: self.copy.copy_auto_accept,
            ..CopyOptions::default()
        };
        Ok(Settings {
            primary,
            secondary,
            fleet,
            ignore_vanished: self.monitoring.ignore_vanished,
            schedules,
            jitter: timing.jitter,
            backup,
            verify: VerifyOptions { identities, ..VerifyOptions::default() },
            drill,
            copy: copy.map(|target| (target, copy_options)),
            after_compaction: timing.after_compaction.then_some(timing.after_compaction_interval),
            monitor_interval,
            follow_wal: timing
                .follow_wal
                .then(|| timing.poll_interval.unwrap_or(WAL_POLL_INTERVAL)),
            idle_poll_interval: timing.idle_poll_interval,
            backup_on_exit: timing.backup_on_exit || !command.is_empty() && !timing.follow_wal,
            grace_period: timing.grace_period,
            listen: self.monitoring.listen,
            heartbeat,
            restore_if_absent: restore_if_absent.then_some(restore),
            require_primary: *require_primary,
            app: command.clone(),
        })
    }
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    // Lowered first: humantime would take `15M` for months.
    humantime::parse_duration(&text.trim().to_lowercase())
        .ok()
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| "give a duration of at most a year, such as 30s, 15m, 1h30m or 2d".into())
}

fn positive(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|it| !it.is_zero()).ok_or_else(|| "it must be more than 0".into())
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let (host, port): (IpAddr, _) = match text.strip_prefix(':') {
        Some(port) => (Ipv6Addr::UNSPECIFIED.into(), port),
        None => (Ipv4Addr::LOCALHOST.into(), text),
    };
    let short = port.parse().ok().map(|port: u16| (host, port).into());
    short
        .or_else(|| text.to_socket_addrs().ok()?.next())
        .ok_or_else(|| "give an address such as 127.0.0.1:9090, [::]:9090 or :9090".into())
}
