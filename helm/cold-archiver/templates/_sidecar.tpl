{{/*
For a parent chart, which passes its .Subcharts entry for this chart. These two and "cold-archiver.selectorLabels" are the
chart's interface; any other template may change.

An item of initContainers. It has no startup or readiness probe, since either would hold up the app.
*/}}
{{- define "cold-archiver.sidecar" -}}
{{- if ne .Values.mode "sidecar" }}
{{- fail "set mode: sidecar in the values of cold-archiver to include its sidecar" }}
{{- end -}}
- {{ include "cold-archiver.container" . | indent 2 | trim }}
  restartPolicy: Always
{{- end }}

{{/* Items of volumes. */}}
{{- define "cold-archiver.volumes" -}}
- name: archiver-scratch
  emptyDir: {}
{{- with (.Values.notify | default dict).existingClaim }}
- name: archiver-state
  persistentVolumeClaim:
    claimName: {{ quote . }}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}
