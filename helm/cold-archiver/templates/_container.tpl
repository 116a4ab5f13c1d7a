{{/* Not empty in the modes that run the daemon. */}}
{{- define "cold-archiver.isDaemon" -}}
{{- if has .Values.mode (list "deployment" "sidecar") }}true{{ end }}
{{- end }}

{{/* Not empty where the settings boot Postgres. */}}
{{- define "cold-archiver.needsEngine" -}}
{{- $settings := .Values.settings | default dict }}
{{- if or (get $settings "drill-schedule") (eq (get $settings "method" | toString) "checkpoint") }}true{{ end }}
{{- end }}

{{/* A user's text as an argument or a variable. The kubelet would expand $(NAME) in it, and reads $$ as $. */}}
{{- define "cold-archiver.text" -}}
{{- replace "$" "$$" . | quote }}
{{- end }}

{{/*
Settings become flags and not variables: the program refuses a flag that the command does not have, where it would pass
over a variable, and a flag can be repeated.
*/}}
{{- define "cold-archiver.settings" -}}
{{- $owned := dict
  "primary" "primary.url" "primary-endpoint" "primary.endpoint" "primary-region" "primary.region"
  "secondary" "secondary.url" "secondary-endpoint" "secondary.endpoint" "secondary-region" "secondary.region"
  "schedule" "schedule" "time-zone" "timeZone" "deadline" "deadlineSeconds" "grace-period" "gracePeriodSeconds"
  "copy-to" "copy.url" "copy-endpoint" "copy.endpoint" "copy-region" "copy.region"
  "notify" "notify.existingSecret" "notify-state-dir" "notify.existingClaim" "listen" "port" }}
{{- $ofDaemon := list
  "after-compaction" "after-compaction-interval" "backup-on-exit" "database" "drill-schedule" "follow-wal" "heartbeat-url"
  "identity" "idle-poll-interval" "jitter" "poll-interval" "sql" "thaw-days" "thaw-tier" "verify-schedule" "wait" }}
{{- $isDaemon := include "cold-archiver.isDaemon" . }}
{{- if eq .Values.mode "fleet" }}
{{- $owned = merge $owned (dict "fleet" "mode" "shard" "shards" "shard-index" "shards" "shard-count" "shards") }}
{{- end }}
{{- range $name, $value := .Values.settings }}
{{- if hasKey $owned $name }}
{{- fail (printf "settings.%s is set by the chart; use the value %s" $name (get $owned $name)) }}
{{- else if and $value (eq $name "restore-if-absent") }}
{{- fail "settings.restore-if-absent would let the app start on an empty database while the restore runs; give the app's pod an init container that runs `archiver restore --if-absent --into-primary URL`, or start the app with `archiver run --restore-if-absent -- COMMAND`" }}
{{- else if and $value (not $isDaemon) (or (has $name $ofDaemon) (hasPrefix "copy-" $name)) }}
{{- fail (printf "settings.%s needs mode: deployment or sidecar, since only the daemon has that flag" $name) }}
{{- else if and $value $isDaemon (has $name (list "dry-run" "pin" "require-primary")) }}
{{- fail (printf "settings.%s needs mode: cronjob or fleet, since it is a flag of backup-once" $name) }}
{{- else if kindIs "bool" $value }}
{{- if $value }}
- --{{ $name }}
{{- end }}
{{- else if kindIs "slice" $value }}
{{- range $value }}
- {{ include "cold-archiver.text" (printf "--%s=%s" $name .) }}
{{- end }}
{{- else if kindIs "string" $value }}
{{- if $value }}
- {{ include "cold-archiver.text" (printf "--%s=%s" $name $value) }}
{{- end }}
{{- else if not (kindIs "invalid" $value) }}
- --{{ $name }}={{ int64 $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "cold-archiver.args" -}}
{{- if include "cold-archiver.isDaemon" . -}}
- run
- {{ include "cold-archiver.text" (printf "--schedule=%s" .Values.schedule) }}
- --time-zone={{ .Values.timeZone }}
- --deadline={{ int64 .Values.deadlineSeconds }}s
- --grace-period={{ int64 .Values.gracePeriodSeconds }}s
{{- $settings := .Values.settings | default dict }}
{{- /* A sidecar ends with its app, and no schedule runs until that comes back. A follower makes a last pass anyway. */}}
{{- if and (eq .Values.mode "sidecar") (not (hasKey $settings "backup-on-exit")) (not (get $settings "follow-wal")) }}
- --backup-on-exit
{{- end }}
- --listen=:{{ int64 .Values.port }}
{{- else -}}
- backup-once
{{- end }}
{{- if eq .Values.mode "fleet" }}
- --fleet
- --shard-index=$(JOB_COMPLETION_INDEX)
- --shard-count={{ int64 .Values.shards }}
{{- end }}
{{- include "cold-archiver.settings" . }}
{{- end }}

{{- define "cold-archiver.resources" -}}
{{- if .Values.resources }}
{{- toYaml .Values.resources }}
{{- else }}
{{- /* docs/deployment.md has the measurements behind these. */}}
{{- $settings := .Values.settings | default dict }}
{{- $atOnce := 1 }}
{{- if or (eq .Values.mode "fleet") (get $settings "fleet") }}
{{- $atOnce = get $settings "transfers" | default 2 | int64 }}
{{- end }}
{{- $boots := eq (include "cold-archiver.needsEngine" .) "true" -}}
requests:
  cpu: {{ ternary "10m" "250m" (eq (include "cold-archiver.isDaemon" .) "true") }}
  memory: {{ add 32 (mul $atOnce (ternary 448 96 $boots)) }}Mi
limits:
  memory: {{ add 96 (mul $atOnce (ternary 672 96 $boots)) }}Mi
{{- end }}
{{- end }}

{{- define "cold-archiver.container" -}}
{{- $repository := required "image.repository is required: build deploy/Dockerfile, and push it to your registry" .Values.image.repository }}
{{- $notify := .Values.notify | default dict }}
{{- $copy := .Values.copy | default dict }}
{{- $roles := list "primary" "secondary" }}
{{- if or $copy.url $copy.endpoint $copy.region $copy.existingSecret }}
{{- if not (include "cold-archiver.isDaemon" .) }}
{{- fail "copy needs mode: deployment or sidecar, since only the daemon copies after its backups" }}
{{- end }}
{{- $roles = append $roles "copy" }}
{{- end }}
{{- $suffix := ternary "-drill" "" (eq (include "cold-archiver.needsEngine" .) "true") -}}
name: archiver
image: {{ printf "%s:%s" $repository (.Values.image.tag | default (print .Chart.AppVersion $suffix)) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
args:
  {{- include "cold-archiver.args" . | nindent 2 }}
{{- /* The stores are variables, so that `kubectl exec ... archiver list` finds them too. */}}
env:
  {{- range $role := $roles }}
  {{- $store := get $.Values $role }}
  - name: ARCHIVER_{{ ternary "COPY_TO" (upper $role) (eq $role "copy") }}
    value: {{ include "cold-archiver.text" (required (printf "%s.url is required" $role) $store.url) }}
  {{- range $key := list "endpoint" "region" }}
  {{- with get $store $key }}
  - name: ARCHIVER_{{ upper $role }}_{{ upper $key }}
    value: {{ include "cold-archiver.text" . }}
  {{- end }}
  {{- end }}
  {{- end }}
  {{- with $notify.existingSecret }}
  - name: ARCHIVER_NOTIFY
    valueFrom:
      secretKeyRef:
        name: {{ quote . }}
        key: {{ $notify.key | default "url" | quote }}
  - name: ARCHIVER_NOTIFY_STATE_DIR
    value: {{ ternary "/tmp/archiver-state" "/var/lib/archiver" (empty $notify.existingClaim) }}
  {{- end }}
  {{- with .Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- if or .Values.primary.existingSecret .Values.secondary.existingSecret $copy.existingSecret }}
envFrom:
  {{- range $role := $roles }}
  {{- with (get $.Values $role).existingSecret }}
  - prefix: {{ upper $role }}_
    secretRef:
      name: {{ quote . }}
  {{- end }}
  {{- end }}
{{- end }}
{{- if include "cold-archiver.isDaemon" . }}
ports:
  - name: archiver
    containerPort: {{ int64 .Values.port }}
livenessProbe:
  httpGet:
    path: /healthz
    port: archiver
  periodSeconds: 30
  timeoutSeconds: 10
{{- end }}
resources:
  {{- include "cold-archiver.resources" . | nindent 2 }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - name: archiver-scratch
    mountPath: /tmp
  {{- if $notify.existingClaim }}
  - name: archiver-state
    mountPath: /var/lib/archiver
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
