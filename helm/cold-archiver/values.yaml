# cronjob     a CronJob that runs `archiver backup-once`
# fleet       the same for every database under the primary URL, as an Indexed Job with a pod for each shard
# deployment  a Deployment that runs `archiver run`, with metrics
# sidecar     no workload: a parent chart includes "cold-archiver.sidecar" in its own pod
mode: cronjob

# The name of the workload and its other objects. If empty, it is made from the release's name.
fullnameOverride: ""

image:
  # Required. Build deploy/Dockerfile and push it to your own registry.
  repository: ""
  # The chart's appVersion if empty, with "-drill" after it where the settings need Node and PGlite.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# zeropg's bucket, which is only read.
primary:
  # Required: s3://, gs://, az://, or a path in extraVolumeMounts.
  url: ""
  endpoint: ""
  region: ""
  # A Secret whose keys are the provider's usual variables, such as AWS_ACCESS_KEY_ID. They apply to this store alone.
  # Leave it empty for workload identity.
  existingSecret: ""

# Where the backups go. The keys are those of the primary.
secondary:
  url: ""
  endpoint: ""
  region: ""
  existingSecret: ""

# A second store, which the daemon brings up to date after each backup run. Only in the modes deployment and sidecar.
# The keys are those of the primary. Its retention goes into settings, as copy-window-days and so on.
copy:
  url: ""
  endpoint: ""
  region: ""
  existingSecret: ""

# Messages to Slack, Discord or ntfy.
notify:
  # A Secret that has the URL under this key.
  existingSecret: ""
  key: url
  # A PersistentVolumeClaim in which the archiver notes what it has sent. Without one, each pod of a Job that fails
  # sends a message, up to four in a run, and a recovery sends none.
  existingClaim: ""

schedule: "0 * * * *"
timeZone: Etc/UTC
# A run that takes longer is stopped, and counts as failed.
deadlineSeconds: 3600
# The time that the daemon has after SIGTERM. A pod of this chart gets 5 seconds more.
gracePeriodSeconds: 25
# Pods in each run of the fleet mode.
shards: 1

# Any other flag of `backup-once` or `run`, without its dashes. A switch is true or false, and a list repeats the flag.
# In the sidecar mode, backup-on-exit is on unless it or follow-wal is set.
# With no retention rule, no backup is ever deleted.
settings: {}
#  window-days: 14
#  gfs-monthly: 12
#  storage-class: GLACIER_IR

# If empty, the chart works them out from the mode and the settings.
resources: {}

serviceAccount:
  create: true
  # Named like the workload if empty. Required with create: false.
  name: ""
  annotations: {}

# The daemon's port for probes and metrics.
port: 9464

# Both need the Prometheus Operator. The labels are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # How long a commit may wait for the daemon. Keep it above the time between two runs.
  maxLagSeconds: 10800

# The rest goes to Kubernetes as it is written.
securityContext:
  runAsNonRoot: true
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# These are the parent's to set in the sidecar mode, as are imagePullSecrets and serviceAccount.
podSecurityContext: {}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
