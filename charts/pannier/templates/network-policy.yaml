{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "pannier.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      {{- include "pannier.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # The API server and the kubelet, which no selector can name; and Prometheus.
    - ports: [{port: webhook}, {port: health}]
    - ports: [{port: sync}]
      from:
        - podSelector:
            matchLabels: {pannier.dev/inject: "true"}
          namespaceSelector: {{ include "pannier.namespaces" . }}
{{- end }}
