# A cache that outlives its pod, on a volume of the cluster's default storage class. It also outlives a release of the
# application, so purge from your pipeline. Replace the BusyBox container with your application.
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: media}
spec:
  selector: {matchLabels: {app: media}}
  rules: [{ttl: 7d}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: media}
data:
  thumbnail: |
    #!/bin/sh
    printf 'Content-Type: text/plain\r\n\r\nCostly to make: %s\n' "$(cat /proc/sys/kernel/random/uuid)"
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: media}
spec:
  selector: {matchLabels: {app: media}}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
  template:
    metadata:
      labels: {app: media, pannier.dev/inject: "true"}
      annotations:
        pannier.dev/volume: cache
        pannier.dev/disk: 800Mi
    spec:
      securityContext: {fsGroup: 65532} # So that the sidecar can write the volume.
      terminationGracePeriodSeconds: 5
      containers:
        - name: media
          image: docker.io/library/busybox:1.37
          command: [httpd, -f, -p, "8080", -h, /site]
          ports: [{name: http, containerPort: 8080}]
          volumeMounts: [{name: site, mountPath: /site}]
          securityContext:
            runAsNonRoot: true
            runAsUser: 65534
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: site
          configMap: {name: media, defaultMode: 0555, items: [{key: thumbnail, path: cgi-bin/thumbnail}]}
---
apiVersion: v1
kind: Service
metadata: {name: media}
spec:
  selector: {app: media}
  ports: [{port: 80, targetPort: http}]
