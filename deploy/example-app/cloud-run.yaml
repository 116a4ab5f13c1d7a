# gcloud run services replace cloud-run.yaml --region REGION
apiVersion: serving.knative.dev/v1
kind: Service
metadata:
  name: my-app
spec:
  template:
    metadata:
      annotations:
        # A zeropg database has one writer.
        autoscaling.knative.dev/maxScale: "1"
        run.googleapis.com/execution-environment: gen2
        run.googleapis.com/startup-cpu-boost: "true"
    spec:
      # Both buckets are reached as this account, with no keys.
      serviceAccountName: my-app@my-project.iam.gserviceaccount.com
      containers:
        - image: europe-docker.pkg.dev/my-project/images/my-app:1.0.0
          ports:
            - containerPort: 8080
          env:
            - name: ARCHIVER_PRIMARY
              value: gs://my-app/db
            - name: ARCHIVER_SECONDARY
              value: gs://my-backups/db
            - name: ARCHIVER_WINDOW_DAYS
              value: "14"
            # Cloud Run kills the container 10 s after SIGTERM.
            - name: ARCHIVER_GRACE_PERIOD
              value: 9s
            - name: ARCHIVER_NOTIFY
              valueFrom:
                secretKeyRef:
                  name: archiver-notify
                  key: latest
          resources:
            limits:
              cpu: "1"
              # zeropg's copy of the database in /tmp counts as memory too.
              memory: 1Gi
