# Prometheus rules. They rely on the labels that the chart's PodMonitors add.
groups:
  - name: redoubt
    rules:
      - alert: RedoubtUnavailable
        # A resource that is being filled is closed on purpose. If that gets stuck, it is degraded.
        expr: >-
          max by (namespace, resource) (redoubt_resource_condition{condition="Available"}) == 0
          unless max by (namespace, resource) (redoubt_resource_bootstrapping) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.resource }} does not serve all its keys; its conditions say why."
      - alert: RedoubtDegraded
        expr: max by (namespace, resource) (redoubt_resource_condition{condition="Degraded"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.resource }} has a failed pod or is stuck; its conditions say why."
      - alert: RedoubtFailover
        expr: >-
          sum by (namespace, resource, shard) (increase(redoubt_failovers_total{job="redoubt"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.resource }} lost its primary and failed over."
      - alert: RedoubtPodNotReady
        expr: redoubt_ready{job="redoubt"} == 0 or up{job="redoubt"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is down or out of sync."
      - alert: RedoubtMemoryNearlyFull
        expr: >-
          redis_memory_used_bytes{job="redoubt"} / (redis_memory_max_bytes > 0) > 0.9
          and on (namespace, pod) redis_instance_info{maxmemory_policy="noeviction"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is above 90% of maxmemory and evicts nothing, so it will refuse writes."
      - alert: RedoubtDiskWritesFailing
        expr: >-
          redis_aof_last_write_status{job="redoubt"} == 0 or redis_aof_last_bgrewrite_status{job="redoubt"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its append-only file; its log says why."
      - alert: RedoubtConnectionsRefused
        expr: increase(redis_rejected_connections_total{job="redoubt"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is at maxclients and refuses connections."
      - alert: RedoubtOperatorAbsent
        expr: absent(redoubt_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No operator leads, so Services do not follow failovers."
