{{- if .Values.prometheusRule.enabled }}
{{- $name := include "cold-archiver.fullname" . }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "cold-archiver.metadata" . | nindent 2 }}
  labels:
    {{- include "cold-archiver.labelsWith" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  {{- if include "cold-archiver.isDaemon" . }}
  {{- /* The operator names a scrape job after its Service. */}}
  {{- $ours := printf "namespace=%q, job=%q" .Release.Namespace $name }}
  {{- $rules := .Files.Get "files/alerts.yml" | replace "job=\"cold-archiver\"" $ours }}
  {{- $rules = replace "> 10800" (printf "> %d" (int64 .Values.prometheusRule.maxLagSeconds)) $rules }}
  {{- fromYaml $rules | toYaml | nindent 2 }}
  {{- else }}
  {{- $ours := printf "{namespace=%q, cronjob=%q}" .Release.Namespace $name }}
  groups:
    - name: cold-archiver
      rules:
        {{- /* From kube-state-metrics. Any Job has ended by its deadline, so one that is only slow never fires this. */}}
        - alert: ArchiverJobFailing
          expr: |-
            kube_cronjob_status_last_schedule_time{{ $ours }}
            unless on (namespace, cronjob)
            kube_cronjob_status_last_successful_time{{ $ours }}
              >= on (namespace, cronjob) kube_cronjob_status_last_schedule_time{{ $ours }}
          for: {{ add .Values.deadlineSeconds 300 }}s
          labels:
            severity: critical
          annotations:
            summary: The last scheduled backup did not succeed
            description: {{ printf "See `kubectl logs -n %s -l cold-archiver/instance=%s`." .Release.Namespace $name | quote }}
        {{- /* The next time is counted from the last Job, so it stays in the past while none is made. */}}
        - alert: ArchiverJobNotStarted
          expr: |-
            kube_cronjob_next_schedule_time{{ $ours }} < time()
            or kube_cronjob_spec_suspend{{ $ours }} == 1
          for: {{ add .Values.deadlineSeconds 300 }}s
          labels:
            severity: critical
          annotations:
            summary: The CronJob makes no Jobs, so no backups are taken
            description: {{ printf "It is suspended, or cannot make one. See `kubectl describe cronjob -n %s %s`." .Release.Namespace $name | quote }}
        - alert: ArchiverJobAbsent
          expr: absent({__name__=~"kube_cronjob_.+", {{ trimPrefix "{" $ours }})
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: Prometheus has no metrics of the CronJob
            description: It was deleted, or kube-state-metrics is not scraped. No other alert can fire.
  {{- end }}
{{- end }}
