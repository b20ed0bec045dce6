# A cluster that keeps its data on claims, with a memory limit, its own directives and a pod template.
apiVersion: redoubt.dev/v1
kind: RedisCluster
metadata:
  name: store
spec:
  replicas: 3
  storage:
    size: 10Gi
    whenDeleted: Retain
  failureTimeout: 5s
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 2Gi}
  config:
    appendfsync: always
    maxmemory-policy: noeviction
  podTemplate:
    metadata:
      labels: {team: payments}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
