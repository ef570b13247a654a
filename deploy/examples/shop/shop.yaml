# A small site with three replicas, cached by Pannier. Each page says when it was rendered, and is tagged with its name:
# /cgi-bin/product/1 has the tag product:1.
apiVersion: v1
kind: ConfigMap
metadata:
  name: shop
data:
  product: |
    #!/bin/sh
    id=$(echo "$PATH_INFO" | tr -cd 'a-z0-9')
    printf 'Content-Type: text/plain\r\nSurrogate-Key: product:%s\r\n\r\n' "$id"
    echo "Product $id, rendered at $(date +%T) by $(hostname) as $(cat /proc/sys/kernel/random/uuid)"
  healthy: ok
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 3
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels:
        app: shop
        pannier.dev/inject: "true" # The only change to the application.
    spec:
      terminationGracePeriodSeconds: 5
      containers:
        - name: shop
          image: docker.io/library/busybox:1.37
          command: [httpd, -f, -p, "8080", -h, /site]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthy, port: http}
            periodSeconds: 2
          volumeMounts:
            - {name: site, mountPath: /site}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65534
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: site
          configMap:
            name: shop
            defaultMode: 0555
            items:
              - {key: product, path: cgi-bin/product}
              - {key: healthy, path: healthy}
---
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  selector: {app: shop}
  ports:
    - {port: 80, targetPort: http} # By name: a number would go round the sidecar.
---
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata:
  name: shop
spec:
  selector:
    matchLabels: {app: shop}
  rules:
    - match: {pathPrefix: /cgi-bin/product/}
      ttl: 1h
      query: {ignore: ["utm_*"]}
