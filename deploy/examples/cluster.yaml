# Three shards, each a primary and one replica, in memory only.
apiVersion: redoubt.dev/v1
kind: RedisCluster
metadata:
  name: cache
spec:
  replicas: 3
  followersPerShard: 1
