# The one image of the operator and the sidecars. Build it from deploy/Dockerfile and push it to your registry.
image:
  repository: localhost/pannier
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of pull secrets, for the operator and for injected pods. Each must exist in the pod's namespace.
  pullSecrets: []

# For a sidecar whose pod has no pannier.dev/cpu, pannier.dev/memory or pannier.dev/disk annotation.
sidecar:
  cpu: 50m
  memory: 128Mi
  disk: 1Gi

operator:
  # One leads; all answer the webhook.
  replicas: 2
  # The namespaces to serve, which must exist. With none, it serves all.
  namespaces: []
  # How long a CachePurge may be pending before it is marked Failed.
  purgeDeadline: 10m
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# Lets only labelled pods of the served namespaces reach the sync port.
networkPolicy:
  enabled: false

# text or json, for the operator and for sidecars that are injected from now on.
logFormat: text

tracing:
  # An OTLP/HTTP collector, such as http://collector.monitoring:4318. It turns tracing on in the same places.
  endpoint: ""
  # Other OTEL_* variables, such as OTEL_TRACES_SAMPLER. Whoever may read an injected pod sees them.
  variables: {}

monitoring:
  # A PodMonitor and a PrometheusRule, which need the Prometheus operator.
  podMonitor: false
  alerts: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # For these three, such as the labels that your Prometheus selects.
  labels: {}
