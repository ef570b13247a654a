apiVersion: v1
kind: Secret
metadata: {name: THE-SITE, namespace: THE-NAMESPACE}
stringData: {PANNIER_ADMIN_TOKEN: test-token}
---
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: THE-SITE, namespace: THE-NAMESPACE}
spec: {selector: {matchLabels: {app: THE-SITE}}, upstream: "http://UPSTREAM", SPEC}
---
apiVersion: v1
kind: Service
metadata: {name: THE-SITE, namespace: THE-NAMESPACE}
spec: {selector: {app: THE-SITE}, ports: [{port: 80, targetPort: http}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: THE-SITE, namespace: THE-NAMESPACE}
spec:
  replicas: REPLICAS
  selector: {matchLabels: {app: THE-SITE}}
  template:
    metadata:
      labels: {app: THE-SITE, pannier.dev/inject: "true"}
      annotations:
        pannier.dev/tokens-secret: THE-SITE
        pannier.dev/cpu: 10m
        pannier.dev/memory: 16Mi
        pannier.dev/disk: 64Mi
        pannier.dev/allow-upstreams: "UPSTREAM"
    spec:
      containers:
        - name: site
          image: BUSYBOX
          command: [sh, -c, "trap exit TERM; httpd -p 8080 -h /; sleep 86400 & wait"]
          ports: [{name: http, containerPort: 8080}]
          securityContext:
            runAsNonRoot: true
            runAsUser: 65534
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
