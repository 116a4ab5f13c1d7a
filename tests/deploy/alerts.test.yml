# For `promtool test rules`. Each case lists every alert that fires, so it also shows that the others do not.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: an idle database with an old backup is healthy, and so is a commit that waits for the next run
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x300}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0x240 0+60x59}
      - {series: 'archiver_newest_backup_timestamp_seconds{job="cold-archiver"}', values: 0x300}
      - {series: 'archiver_databases{job="cold-archiver", state="current"}', values: 1x300}
      - {series: 'archiver_databases{job="cold-archiver", state="vanished"}', values: 0x300}
      - {series: 'archiver_databases{job="cold-archiver", state="damaged"}', values: 0x300}
      - {series: 'archiver_store_up{job="cold-archiver", store="primary"}', values: 1x300}
      - {series: 'archiver_consecutive_failures{job="cold-archiver", task="backup"}', values: 0x300}
      - {series: 'archiver_wal_gaps_total{job="cold-archiver"}', values: 1x300}
      - {series: 'up{job="another"}', values: 0x300}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[5h])', eval_time: 300m, exp_samples: []}

  - name: a short outage of a store fires nothing
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x60}
      - {series: 'archiver_store_up{job="cold-archiver", store="secondary"}', values: 0x10 1x50}
      - {series: 'archiver_consecutive_failures{job="cold-archiver", task="backup"}', values: 1+1x10 0x50}
      - {series: 'archiver_failures_total{job="cold-archiver", task="backup", kind="unavailable"}', values: 1+1x10 11x50}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 60m, exp_samples: []}

  - name: a long outage warns, and pages once a commit has waited too long
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x200}
      - {series: 'archiver_store_up{job="cold-archiver", store="secondary"}', values: 0x200}
      - {series: 'archiver_consecutive_failures{job="cold-archiver", task="backup"}', values: 1+1x200}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0+60x200}
    promql_expr_test:
      - expr: &firing count by (alertname, severity) (ALERTS{alertstate="firing"})
        eval_time: 179m
        exp_samples:
          - {labels: '{alertname="ArchiverStoreUnreachable", severity="warning"}', value: 1}
          - {labels: '{alertname="ArchiverTaskFailing", severity="warning"}', value: 1}
    alert_rule_test:
      - alertname: ArchiverBehind
        eval_time: 190m
        exp_alerts:
          - exp_labels: {job: cold-archiver, severity: critical}
            exp_annotations:
              summary: A commit has waited 3h 10m 0s for its backup
              description: It would be lost with the primary. `archiver status` and the daemon's log say why.

  - name: a daemon that stops answering pages, and one that is no longer found warns
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 0x20 stale}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="ArchiverDown", severity="critical"}', value: 1}]
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="ArchiverAbsent", severity="warning"}', value: 1}]

  - name: a primary that vanishes pages, though nothing waits
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x70}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0x70}
      - {series: 'archiver_databases{job="cold-archiver", state="current"}', values: 0x70}
      - {series: 'archiver_databases{job="cold-archiver", state="vanished"}', values: 1x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples: [{labels: '{alertname="ArchiverPrimaryVanished", severity="critical"}', value: 1}]

  - name: a replaced database pages, though its backups succeed
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x10}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0x10}
      - {series: 'archiver_databases{job="cold-archiver", state="replaced"}', values: 1x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="ArchiverPrimaryReplaced", severity="critical"}', value: 1}]

  - name: a wrong prefix warns, though every run succeeds
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x70}
      - {series: 'archiver_databases{job="cold-archiver", state="current"}', values: 0x70}
      - {series: 'archiver_databases{job="cold-archiver", state="empty"}', values: 1x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples: [{labels: '{alertname="ArchiverFindsNoDatabase", severity="warning"}', value: 1}]

  - name: damage pages at once, whether a backup or a check finds it
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x10}
      - {series: 'archiver_databases{job="cold-archiver", instance="a", state="damaged"}', values: 0x4 1x5}
      - {series: 'archiver_failures_total{job="cold-archiver", instance="b", task="verify", kind="damaged"}', values: 0x4 1x5}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="ArchiverDataDamaged", severity="critical"}', value: 2}]

  - name: a follower that is stuck warns after ten minutes, long before a backup is late
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x20}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0+60x20}
      - {series: 'archiver_wal_lag_seconds{job="cold-archiver"}', values: 0+60x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples: [{labels: '{alertname="ArchiverWalBehind", severity="warning"}', value: 1}]

  - name: a gap in the WAL warns for an hour
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x80}
      - {series: 'archiver_wal_gaps_total{job="cold-archiver"}', values: 0x4 1x75}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="ArchiverWalGap", severity="warning"}', value: 1}]
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a state that is unknown pages until it is known, though the wait starts again from 0
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x70}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 0+60x60 0x9}
      - {series: 'archiver_databases{job="cold-archiver", state="unknown"}', values: 1x60 0x9}
      - {series: 'archiver_databases{job="cold-archiver", state="current"}', values: 0x60 1x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 60m
        exp_samples: [{labels: '{alertname="ArchiverStateUnknown", severity="critical"}', value: 1}]
      - {expr: *firing, eval_time: 62m, exp_samples: []}

  - name: a restart with the secondary down leaves no time without a page
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x40}
      - {series: 'archiver_unarchived_seconds{job="cold-archiver"}', values: 20000+60x19 0+60x20}
      - {series: 'archiver_databases{job="cold-archiver", state="waiting"}', values: 1x19 0x20}
      - {series: 'archiver_databases{job="cold-archiver", state="unknown"}', values: 0x19 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 24m
        exp_samples: [{labels: '{alertname="ArchiverBehind", severity="critical"}', value: 1}]
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="ArchiverStateUnknown", severity="critical"}', value: 1}]

  - name: a second member that fails has an alert of its own, whatever kind its failures are of
    interval: 1m
    input_series:
      - {series: 'up{job="cold-archiver"}', values: 1x60}
      - {series: 'archiver_database_failing{job="cold-archiver", database="a", task="backup", kind="damaged"}', values: 1x60}
      - {series: 'archiver_database_failing{job="cold-archiver", database="b", task="backup", kind="refused"}', values: _x40 1x9 stale}
      - {series: 'archiver_database_failing{job="cold-archiver", database="b", task="backup", kind="deadline"}', values: _x50 1x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 45m
        exp_samples: [{labels: '{alertname="ArchiverDatabaseFailing", severity="warning"}', value: 1}]
      - expr: *firing
        eval_time: 56m
        exp_samples: [{labels: '{alertname="ArchiverDatabaseFailing", severity="warning"}', value: 2}]
