# Restores the newest backup as a new primary, for the app to be pointed at.
apiVersion: batch/v1
kind: Job
metadata:
  name: archiver-restore
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: archiver
          image: registry.example.com/cold-archiver:0.1.0
          args:
            - restore
            # A prefix that holds no database.
            - --into-primary=s3://my-app/db-restored
            # Waits for a frozen backup to thaw, which can take hours.
            - --wait
            # All that is archived. For an earlier state, put --to-time=2026-06-13T02:00:00Z in its place.
            - --latest
          env:
            - name: ARCHIVER_SECONDARY
              value: s3://my-backups/db
          envFrom:
            # Unlike a backup, this writes to the primary's bucket.
            - prefix: PRIMARY_
              secretRef:
                name: archiver-restore-target
            - prefix: SECONDARY_
              secretRef:
                name: archiver-secondary
          resources:
            requests:
              cpu: 250m
              memory: 128Mi
            limits:
              memory: 192Mi
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: scratch
              mountPath: /tmp
      volumes:
        - name: scratch
          emptyDir: {}
