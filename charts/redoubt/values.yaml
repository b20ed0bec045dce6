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

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 256Mi

nodeSelector: {}
tolerations: []
affinity: {}
