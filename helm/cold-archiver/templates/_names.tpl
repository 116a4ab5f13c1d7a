{{/*
At most 52 characters, the limit for a CronJob. A shard's host name adds a Job's 9, a dash and the shard's number, and
may have 63. A name that is cut ends in a hash, so that it stays unique.
*/}}
{{- define "cold-archiver.fullname" -}}
{{- $name := .Release.Name | replace "." "-" }}
{{- /* Beside a parent chart, the release's own name is taken. */}}
{{- if or (eq .Values.mode "sidecar") (not (contains "cold-archiver" $name)) (ne .Chart.Name "cold-archiver") }}
{{- $name = printf "%s-%s" $name (kebabcase .Chart.Name) }}
{{- end }}
{{- if not (regexMatch "^[a-z]" $name) }}{{ $name = printf "archiver-%s" $name }}{{ end }}
{{- $name = .Values.fullnameOverride | default $name }}
{{- $limit := sub 53 (sub .Values.shards 1 | toString | len) }}
{{- if gt (len $name) $limit }}
{{- $name = printf "%s-%s" (trunc (sub $limit 9 | int) $name | trimSuffix "-") (sha256sum $name | trunc 8) }}
{{- end }}
{{- $name }}
{{- end }}

{{/* What the Service selects by. The key is our own, so that a parent's pod can carry it beside its usual labels. */}}
{{- define "cold-archiver.selectorLabels" -}}
cold-archiver/instance: {{ include "cold-archiver.fullname" . | quote }}
{{- end }}

{{- define "cold-archiver.labels" -}}
{{ include "cold-archiver.selectorLabels" . }}
app.kubernetes.io/name: cold-archiver
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{/* Takes the context and more labels. Ours win, since selectors depend on them. */}}
{{- define "cold-archiver.labelsWith" -}}
{{- merge (include "cold-archiver.labels" (first .) | fromYaml) (last . | default dict) | toYaml }}
{{- end }}

{{- define "cold-archiver.metadata" -}}
name: {{ include "cold-archiver.fullname" . | quote }}
namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{- define "cold-archiver.serviceAccountName" -}}
{{- if .Values.serviceAccount.create }}
{{- .Values.serviceAccount.name | default (include "cold-archiver.fullname" .) }}
{{- else }}
{{- required "serviceAccount.name is required with serviceAccount.create: false" .Values.serviceAccount.name }}
{{- end }}
{{- end }}
