# A server-rendered site whose articles take a second each. A new pod is Ready only once it has all those of the sitemap,
# and from then on no visitor waits for a render. Replace the BusyBox container with your application.
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: news}
spec:
  selector: {matchLabels: {app: news}}
  hosts: [news.example.com]
  warmup: {sitemaps: [/sitemap.xml], every: 10m}
  rules:
    - mode: Instant # Served at once, and rendered again behind the request when older than the ttl.
      ttl: 1m
      staleIfError: 1h
      bypassCookies: [session] # Other cookies do not change a page.
      query: {ignore: ["utm_*"]}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: news}
data:
  article: |
    #!/bin/sh
    sleep 1
    printf 'Content-Type: text/html\r\n\r\n<h1>Rendered at %s</h1>\n' "$(date +%T)"
  sitemap: |
    <urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">
      <url><loc>https://news.example.com/cgi-bin/article/1</loc></url>
      <url><loc>https://news.example.com/cgi-bin/article/2</loc></url>
    </urlset>
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: news}
spec:
  replicas: 2
  selector: {matchLabels: {app: news}}
  template:
    metadata:
      labels: {app: news, pannier.dev/inject: "true"}
    spec:
      terminationGracePeriodSeconds: 5
      containers:
        - name: news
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
          configMap:
            name: news
            defaultMode: 0555
            items: [{key: article, path: cgi-bin/article}, {key: sitemap, path: sitemap.xml}]
---
apiVersion: v1
kind: Service
metadata: {name: news}
spec:
  selector: {app: news}
  ports: [{port: 80, targetPort: http}]
