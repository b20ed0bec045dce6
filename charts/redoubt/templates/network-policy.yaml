{{- if .Values.networkPolicy.enabled }}
{{- $name := include "redoubt.name" . }}
{{- $policy := .Values.networkPolicy }}
{{- /* A rule whose `from` is empty would admit everyone, so it is left out. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "redoubt.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "redoubt.labels" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- with $policy.scrapers }}
  ingress:
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: 9121}]
  {{- end }}
{{- range $policy.namespaces | default .Values.watchNamespaces | default (list .Release.Namespace) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-pods
  namespace: {{ . }}
  labels: {{- include "redoubt.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/managed-by: redoubt-operator}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/managed-by: redoubt-operator}
      ports: [{port: 6379}, {port: 16379}, {port: 26379}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels: {{- include "redoubt.labels" $ | nindent 14 }}
        {{- with $policy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      ports: [{port: 6379}, {port: 26379}]
    {{- with $policy.outsideClients }}
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: 6380}, {port: 26380}]
    {{- end }}
    {{- with $policy.scrapers }}
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: 9121}]
    {{- end }}
{{- end }}
{{- end }}
