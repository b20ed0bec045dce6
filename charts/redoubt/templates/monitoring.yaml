{{- $name := include "redoubt.name" . }}
{{- $monitoring := .Values.monitoring }}
{{- $labels := merge (include "redoubt.labels" . | fromYaml) $monitoring.labels }}
{{- if $monitoring.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "redoubt.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      interval: {{ $monitoring.podMonitor.interval }}
      # The `namespace` of a condition is the resource's, not the operator's.
      honorLabels: true
      relabelings:
        - {targetLabel: job, replacement: redoubt-operator}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-pods
  namespace: {{ .Release.Namespace }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels: {app.kubernetes.io/managed-by: redoubt-operator}
  podMetricsEndpoints:
    - port: http
      interval: {{ $monitoring.podMonitor.interval }}
      # The role is left out: it would start every series anew at a failover.
      relabelings:
        - {targetLabel: job, replacement: redoubt}
        - {targetLabel: resource, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance]}
        - {targetLabel: component, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]}
        - {targetLabel: shard, sourceLabels: [__meta_kubernetes_pod_label_redoubt_dev_shard]}
{{- end }}
{{- if $monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- toYaml $labels | nindent 4 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ .Release.Namespace }}
  labels: {{- merge (include "redoubt.labels" . | fromYaml) $monitoring.dashboard.labels | toYaml | nindent 4 }}
data:
  redoubt.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
