{{- define "pannier.selector" -}}
app.kubernetes.io/name: pannier
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "pannier.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Names do not depend on the release: a cluster has one operator, and running sidecars know it by name. */}}
{{- define "pannier.metadata" -}}
name: pannier
labels:
  {{- include "pannier.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* A label selector for the namespaces that the operator serves. */}}
{{- define "pannier.namespaces" -}}
{{- with .Values.operator.namespaces -}}
{matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}]}
{{- else -}}
{}
{{- end -}}
{{- end }}
