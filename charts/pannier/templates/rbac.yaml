apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "pannier.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "pannier.metadata" . | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [pannier.dev]
    resources: [cacheroutes]
    verbs: [list, watch]
  # Deleting is for ttlSecondsAfterFinished.
  - apiGroups: [pannier.dev]
    resources: [cachepurges]
    verbs: [list, watch, delete]
  - apiGroups: [pannier.dev]
    resources: [cacheroutes/status, cachepurges/status]
    verbs: [patch]
  # To learn which pod a sidecar is.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  # To put its CA in its own webhook.
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [pannier]
    verbs: [list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "pannier.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [pannier-ca]
    verbs: [get]
  # Kubernetes cannot limit creation to a name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
{{- range $kind := list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include "pannier.metadata" $ | nindent 2 }}
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: pannier}
subjects:
  - {kind: ServiceAccount, name: pannier, namespace: {{ $.Release.Namespace }}}
{{- end }}
