# For `promtool test rules`: each alert is quiet at one time and fires at another.
rule_files: [../../charts/redoubt/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: redoubt_resource_condition{namespace="shop", resource="db", condition="Available"}
        values: 1x4 0x10
      - series: redoubt_resource_bootstrapping{namespace="shop", resource="db"}
        values: 0x15
      - series: redoubt_resource_condition{namespace="shop", resource="importing", condition="Available"}
        values: 0x15
      - series: redoubt_resource_bootstrapping{namespace="shop", resource="importing"}
        values: 1x15
    alert_rule_test:
      - {alertname: RedoubtUnavailable, eval_time: 6m}
      - alertname: RedoubtUnavailable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, resource: db}
            exp_annotations:
              summary: shop/db does not serve all its keys; its conditions say why.
  - interval: 1m
    input_series:
      - series: redoubt_resource_condition{namespace="shop", resource="db", condition="Degraded"}
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: RedoubtDegraded, eval_time: 14m}
      - alertname: RedoubtDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, resource: db}
            exp_annotations:
              summary: shop/db has a failed pod or is stuck; its conditions say why.
  - interval: 1m
    input_series:
      - series: redoubt_failovers_total{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: RedoubtFailover, eval_time: 20m}
      - alertname: RedoubtFailover
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, resource: db, shard: "0"}
            exp_annotations:
              summary: Shard 0 of shop/db lost its primary and failed over.
  - interval: 1m
    input_series:
      - series: redoubt_ready{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 1x4 0x10 stale
      - series: up{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 1x15 0x10
    alert_rule_test:
      - {alertname: RedoubtPodNotReady, eval_time: 19m}
      - alertname: RedoubtPodNotReady
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: redoubt, namespace: shop, resource: db, shard: "0", pod: db-0}
            exp_annotations:
              summary: shop/db-0 is down or out of sync.
  - interval: 1m
    input_series:
      - series: redis_memory_used_bytes{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 80x4 95x10
      - series: redis_memory_max_bytes{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 100x15
      - series: redis_instance_info{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0", maxmemory_policy="noeviction"}
        values: 1x15
      - series: redis_memory_used_bytes{job="redoubt", pod="cache"}
        values: 100x15
      - series: redis_memory_max_bytes{job="redoubt", pod="cache"}
        values: 100x15
      - series: redis_instance_info{job="redoubt", pod="cache", maxmemory_policy="allkeys-lru"}
        values: 1x15
      - series: redis_memory_used_bytes{job="redoubt", pod="unlimited"}
        values: 100x15
      - series: redis_memory_max_bytes{job="redoubt", pod="unlimited"}
        values: 0x15
      - series: redis_instance_info{job="redoubt", pod="unlimited", maxmemory_policy="noeviction"}
        values: 1x15
    alert_rule_test:
      - {alertname: RedoubtMemoryNearlyFull, eval_time: 9m}
      - alertname: RedoubtMemoryNearlyFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: redoubt, namespace: shop, resource: db, shard: "0", pod: db-0}
            exp_annotations:
              summary: shop/db-0 is above 90% of maxmemory and evicts nothing, so it will refuse writes.
  - interval: 1m
    input_series:
      - series: redis_aof_last_write_status{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 1x4 0x10
    alert_rule_test:
      - {alertname: RedoubtDiskWritesFailing, eval_time: 4m}
      - alertname: RedoubtDiskWritesFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: redoubt, namespace: shop, resource: db, shard: "0", pod: db-0}
            exp_annotations:
              summary: shop/db-0 cannot write its append-only file; its log says why.
  - interval: 1m
    input_series:
      - series: redis_rejected_connections_total{job="redoubt", namespace="shop", resource="db", shard="0", pod="db-0"}
        values: 3x4 9x10
    alert_rule_test:
      - {alertname: RedoubtConnectionsRefused, eval_time: 4m}
      - alertname: RedoubtConnectionsRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: redoubt, namespace: shop, resource: db, shard: "0", pod: db-0}
            exp_annotations:
              summary: shop/db-0 is at maxclients and refuses connections.
  - interval: 1m
    input_series:
      - series: redoubt_operator_leader{pod="a"}
        values: 1x4 0x10
      - series: redoubt_operator_leader{pod="b"}
        values: 0x15
    alert_rule_test:
      - {alertname: RedoubtOperatorAbsent, eval_time: 9m}
      - alertname: RedoubtOperatorAbsent
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No operator leads, so Services do not follow failovers.
