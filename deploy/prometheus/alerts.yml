# Alerts for `archiver run --listen`, scraped by a job named cold-archiver.
groups:
  - name: cold-archiver
    rules:
      # Three hours suit an hourly schedule. Keep the limit above the time between two runs.
      - alert: ArchiverBehind
        expr: archiver_unarchived_seconds{job="cold-archiver"} > 10800
        for: 5m
        # A daemon that restarts with a store down counts from 0, and ArchiverStateUnknown takes 5 minutes to fire.
        keep_firing_for: 10m
        labels:
          severity: critical
        annotations:
          summary: A commit has waited {{ $value | humanizeDuration }} for its backup
          description: It would be lost with the primary. `archiver status` and the daemon's log say why.

      - alert: ArchiverStateUnknown
        expr: archiver_databases{job="cold-archiver", state="unknown"} > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The archiver cannot tell whether a database is backed up
          description: A store cannot be read, so commits may be waiting unseen. The daemon's log says why.

      - alert: ArchiverPrimaryVanished
        expr: archiver_databases{job="cold-archiver", state="vanished"} > 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: A database that has backups is gone from the primary
          description: Its backups are kept. If it was not removed on purpose, restore it.

      - alert: ArchiverPrimaryReplaced
        expr: archiver_databases{job="cold-archiver", state="replaced"} > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Another database has taken the place of one that has backups
          description: The app may be running on an empty database. `archiver status` prints how to restore or accept.

      # The time of a failure also shows one that came before the first scrape, which increase() misses.
      - alert: ArchiverDataDamaged
        expr: |-
          archiver_databases{job="cold-archiver", state="damaged"} > 0
          or increase(archiver_failures_total{job="cold-archiver", kind="damaged"}[1h]) > 0
          or time() - (archiver_last_failure_timestamp_seconds{job="cold-archiver", kind="damaged"} > 0) < 3600
        labels:
          severity: critical
        annotations:
          summary: A database or a backup is damaged
          description: The daemon's log names the file. `archiver verify --all` shows which backups are sound.

      - alert: ArchiverDown
        expr: up{job="cold-archiver"} == 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: The archiver does not answer
          description: It may be taking no backups, and no other alert can fire.

      - alert: ArchiverAbsent
        expr: absent(up{job="cold-archiver"})
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Prometheus finds no archiver to scrape
          description: It is not running, or its scrape job has another name. An app that scales to zero fires this too.

      - alert: ArchiverStoreUnreachable
        expr: archiver_store_up{job="cold-archiver"} == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.store }} cannot be read
          description: Run `archiver doctor` with the daemon's settings.

      - alert: ArchiverTaskFailing
        expr: archiver_consecutive_failures{job="cold-archiver"} > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.task }} task keeps failing
          description: The daemon's log has the error, and archiver_failures_total its kind.

      # One for each database of a fleet, so that a member that stays broken hides no other.
      - alert: ArchiverDatabaseFailing
        expr: |-
          max without (kind) (archiver_database_failing{job="cold-archiver"})
          or archiver_database_unhealthy{job="cold-archiver", state=~"damaged|replaced|vanished"}
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The database {{ $labels.database }} needs attention
          description: The daemon's log has the error, and `archiver status --fleet` the state of each database.

      - alert: ArchiverFindsNoDatabase
        expr: sum without (state) (archiver_databases{job="cold-archiver", state!="empty"}) == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: There is no database at the primary's URL
          description: Nothing is being backed up. Check the bucket and the prefix.

      - alert: ArchiverWalBehind
        expr: archiver_wal_lag_seconds{job="cold-archiver"} > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A commit's WAL has waited {{ $value | humanizeDuration }} to be archived
          description: Restores to a point in time stop before it. The daemon's log says why.

      - alert: ArchiverWalGap
        expr: |-
          increase(archiver_wal_gaps_total{job="cold-archiver"}[1h]) > 0
          or time() - (archiver_last_wal_gap_timestamp_seconds{job="cold-archiver"} > 0) < 3600
        labels:
          severity: warning
        annotations:
          summary: The archived WAL has a gap
          description: No restore can go to a time inside it. `archiver list` shows the windows that are left.
