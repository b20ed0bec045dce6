# The operator's image. It is also the default image of the pods that the operator creates.
image:
  repository: redoubt
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pod. A resource names its own in `podTemplate`.
imagePullSecrets: []

# One replica leads and the others stand by.
replicas: 1

# Empty watches every namespace, with a ClusterRole. A list watches only those, with a Role in each.
watchNamespaces: []

crds:
  # `helm upgrade` updates the CRDs and `helm uninstall` keeps them. Turn this off for a second release.
  install: true

# error, warn, info or debug.
logLevel: info
# text or json. For a resource's pods, set `log-format` in its `config`.
logFormat: text

monitoring:
  # Put on the PodMonitors and the PrometheusRule, so that your Prometheus selects them.
  labels: {}
  # Scrapes the operator, and every pod that it runs. Needs the Prometheus Operator.
  podMonitor:
    enabled: false
    interval: 30s
  # A PrometheusRule with files/alerts.yaml. Needs the Prometheus Operator.
  alerts:
    enabled: false
  # A ConfigMap with files/dashboard.json, labelled for Grafana's sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

networkPolicy:
  # Closes the operator's pod and the resources' pods to all but each other, `clients` and `scrapers`.
  enabled: false
  # Where the resources are. Empty means watchNamespaces, or else the release's namespace.
  namespaces: []
  # Who may reach ports 6379 and 26379, as in a NetworkPolicy's `from`. By default, the pods of the same namespace.
  clients:
    - podSelector: {}
  # Who may come in through `externalAccess`, such as an ipBlock. A node port shows its clients as the nodes.
  outsideClients: []
  # Who may reach /metrics.
  scrapers:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 256Mi

nodeSelector: {}
tolerations: []
affinity: {}
