# Three pods that are replaced one at a time. Each page says which version of the application made it.
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: versioned}
spec:
  selector: {matchLabels: {app: versioned}}
  defaults: {ttl: 1h}
  warmup: {popular: 300, readyTimeout: 5m}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: versioned}
spec:
  replicas: 3
  strategy: {rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  selector: {matchLabels: {app: versioned}}
  template:
    metadata:
      labels: {app: versioned, pannier.dev/inject: "true"}
      annotations: {pannier.dev/cpu: 10m, pannier.dev/memory: 16Mi, pannier.dev/disk: 64Mi}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65534, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: site
          image: BUSYBOX
          command:
            - sh
            - -c
            - |
              trap exit TERM
              for page in $(seq PAGES); do printf '%s' "$VERSION" >"/site/$page"; done
              httpd -p 8080 -h /site
              sleep 86400 & wait
          env: [{name: VERSION, value: v1}]
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 1}
          lifecycle: {preStop: {sleep: {seconds: 2}}}
          volumeMounts: [{name: site, mountPath: /site}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes: [{name: site, emptyDir: {}}]
