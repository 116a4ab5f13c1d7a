{{- define "cold-archiver.pod" -}}
metadata:
  labels:
    {{- include "cold-archiver.labelsWith" (list . .Values.podLabels) | nindent 4 }}
  {{- with .Values.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  restartPolicy: {{ ternary "Always" "Never" (eq .Values.mode "deployment") }}
  terminationGracePeriodSeconds: {{ add .Values.gracePeriodSeconds 5 }}
  serviceAccountName: {{ include "cold-archiver.serviceAccountName" . | quote }}
  {{- /* Workload identity brings a token of its own. */}}
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- with .Values.podSecurityContext }}
  securityContext:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $.Values $key }}
  {{ $key }}:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  containers:
    - {{ include "cold-archiver.container" . | indent 6 | trim }}
      {{- if eq .Values.mode "deployment" }}
      readinessProbe:
        httpGet:
          path: /readyz
          port: archiver
        timeoutSeconds: 10
      {{- end }}
  volumes:
    {{- include "cold-archiver.volumes" . | nindent 4 }}
{{- end }}
