{{- define "pannier.monitoringMetadata" -}}
{{ include "pannier.metadata" . }}
  {{- with .Values.monitoring.labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- if .Values.monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "pannier.monitoringMetadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  selector:
    matchLabels:
      {{- include "pannier.selector" . | nindent 6 }}
  podMetricsEndpoints: [{port: health}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "pannier.monitoringMetadata" . | replace "name: pannier\nlabels" "name: pannier-sidecars\nlabels" | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  namespaceSelector: {{ with .Values.operator.namespaces }}{matchNames: {{ toJson . }}}{{ else }}{any: true}{{ end }}
  selector:
    matchLabels: {pannier.dev/inject: "true"}
  podMetricsEndpoints: [{port: pannier-admin}]
{{- end }}

{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "pannier.monitoringMetadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}

{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pannier.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
  namespace: {{ .Release.Namespace }}
data:
  pannier.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
