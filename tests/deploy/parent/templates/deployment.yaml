apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: my-app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: my-app
        {{- include "cold-archiver.selectorLabels" .Subcharts.archiver | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: 60
      initContainers:
        {{- include "cold-archiver.sidecar" .Subcharts.archiver | nindent 8 }}
      containers:
        - name: app
          image: registry.example.com/my-app:1.0.0
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
      volumes:
        {{- include "cold-archiver.volumes" .Subcharts.archiver | nindent 8 }}
