# An application that stops as one should: it waits to leave the Service, and finishes its requests.
apiVersion: v1
kind: ConfigMap
metadata: {name: rolling}
data:
  slow: |
    #!/bin/sh
    sleep 10
    printf 'Cache-Control: no-store\r\n\r\nslow'
  page: a page
---
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: rolling}
spec: {selector: {matchLabels: {app: rolling}}}
---
apiVersion: v1
kind: Service
metadata: {name: rolling}
spec: {selector: {app: rolling}, ports: [{port: 80, targetPort: http}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: rolling}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxSurge: 2}}
  selector: {matchLabels: {app: rolling}}
  template:
    metadata:
      labels: {app: rolling, pannier.dev/inject: "true"}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65534, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: site
          image: BUSYBOX
          command: [sh, -c, "trap 'while pidof slow; do sleep 0.2; done; exit' TERM; httpd -p 8080 -h /site; sleep 86400 & wait"]
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {tcpSocket: {port: http}, periodSeconds: 1}
          lifecycle: {preStop: {sleep: {seconds: 4}}}
          volumeMounts: [{name: site, mountPath: /site}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes:
        - name: site
          configMap:
            name: rolling
            defaultMode: 0555
            items: [{key: slow, path: cgi-bin/slow}, {key: page, path: page}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: rolling}
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {pannier.dev/inject: "true"}
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, runAsUser: 65534, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: job
          image: BUSYBOX
          command: [sh, -c, "wget -qO- http://127.0.0.1:6190/health | grep healthy"]
          ports: [{name: http, containerPort: 8080}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
