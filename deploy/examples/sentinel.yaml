# One primary and two replicas, watched by three Sentinels, in memory only.
apiVersion: redoubt.dev/v1
kind: RedisSentinel
metadata:
  name: queue
spec:
  replicas: 3
  sentinels: 3
  masterName: mymaster
