# A cluster that is backed up every night, and one backup now. The Secret s3 holds the credentials; see docs/backup.md.
apiVersion: redoubt.dev/v1
kind: RedisCluster
metadata:
  name: orders
spec:
  backup:
    schedule: "0 3 * * *"
    keep: 7
    destination:
      url: s3://backups/prod
      endpoint: https://minio.storage.svc:9000
      secretName: s3
---
apiVersion: redoubt.dev/v1
kind: RedisBackup
metadata:
  name: before-upgrade
spec:
  source: {kind: RedisCluster, name: orders}
