{{- define "redoubt.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "redoubt.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "redoubt.labels" -}}
app.kubernetes.io/name: redoubt-operator
app.kubernetes.io/instance: {{ include "redoubt.name" . }}
{{- end }}

{{- define "redoubt.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "redoubt.name" . }}
    namespace: {{ .Release.Namespace }}
{{- end }}

{{/* What the operator may do in a namespace that it watches. */}}
{{- define "redoubt.rules" -}}
rules:
  - apiGroups: [redoubt.dev]
    resources: [redisclusters, redissentinels]
    verbs: [get, list, watch]
  - apiGroups: [redoubt.dev]
    resources: [redisclusters/status, redissentinels/status, redisbackups/status]
    verbs: [patch]
  - apiGroups: [redoubt.dev]
    resources: [redisbackups]
    verbs: [list, watch, create, delete]
  # An owner reference that blocks its owner's deletion needs this.
  - apiGroups: [redoubt.dev]
    resources: [redisclusters/finalizers, redissentinels/finalizers]
    verbs: [update]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch, delete]
  # Secrets are read by name, never listed or watched.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
{{- end }}
