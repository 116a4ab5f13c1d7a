{{- if and (ne .Values.mode "fleet") (gt (int64 .Values.shards) 1) }}
{{- fail "shards needs mode: fleet" }}
{{- end }}
{{- if not (include "cold-archiver.isDaemon" .) }}
{{- $fleet := eq .Values.mode "fleet" }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "cold-archiver.metadata" . | nindent 2 }}
  labels:
    {{- include "cold-archiver.labels" . | nindent 4 }}
spec:
  schedule: {{ .Values.schedule | quote }}
  timeZone: {{ .Values.timeZone | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: {{ int64 .Values.deadlineSeconds }}
      {{- if $fleet }}
      completionMode: Indexed
      completions: {{ int64 .Values.shards }}
      parallelism: {{ int64 .Values.shards }}
      {{- /* Under one limit for all, a failing shard would stop the others. */}}
      backoffLimitPerIndex: 3
      {{- else }}
      backoffLimit: 3
      {{- end }}
      podFailurePolicy:
        rules:
          - action: Ignore
            onPodConditions:
              - type: DisruptionTarget
                status: "True"
          {{- /* Wrong settings and damaged data: a retry mends neither. */}}
          - action: {{ ternary "FailIndex" "FailJob" $fleet }}
            onExitCodes:
              containerName: archiver
              operator: In
              values: [2, 3]
      template:
        {{- include "cold-archiver.pod" . | nindent 8 }}
{{- end }}
