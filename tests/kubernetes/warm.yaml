# A pod whose pages take two seconds each, so that its warm-up outlasts its other reasons to be unready.
apiVersion: v1
kind: ConfigMap
metadata: {name: THE-POD}
data:
  slow: |
    #!/bin/sh
    sleep 2
    printf 'Content-Type: text/html\r\nVary: Accept-Encoding\r\n\r\n%s' "$PATH_INFO"
  sitemap: |
    <urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">
      <url><loc>https://shop.example.com/cgi-bin/slow/1</loc></url>
      <url><loc>https://shop.example.com/cgi-bin/slow/2</loc></url>
      <url><loc>https://shop.example.com/cgi-bin/slow/3</loc></url>
    </urlset>
---
apiVersion: v1
kind: Secret
metadata: {name: THE-POD}
stringData:
  tokens.yaml: "- {id: ops, token_env: OPS_TOKEN, scopes: [stats:read]}"
  OPS_TOKEN: "from-the-secret\n"
  WAIT0_DASHBOARD_USERNAME: ops
  WAIT0_DASHBOARD_PASSWORD: pw
---
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: THE-POD}
spec:
  selector: {matchLabels: {app: THE-POD}}
  hosts: [shop.example.com]
  warmup: {sitemaps: [SITEMAP], concurrency: 1, readyTimeout: 1h}
  rules: [{ttl: 1h}]
---
apiVersion: v1
kind: Pod
metadata:
  name: THE-POD
  labels: {app: THE-POD, pannier.dev/inject: "true"}
  annotations:
    pannier.dev/tokens-secret: THE-POD
    pannier.dev/purge-allow: 0.0.0.0/0,::/0
    pannier.dev/plain-purge: varnish
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: site
      image: BUSYBOX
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
      configMap:
        name: THE-POD
        defaultMode: 0555
        items: [{key: slow, path: cgi-bin/slow}, {key: sitemap, path: sitemap.xml}]
