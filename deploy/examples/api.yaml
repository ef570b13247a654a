# An API that tags its responses. When a book changes, it purges that tag at its own sidecar, and answers once every
# replica has forgotten both the book and the list that shows it. Replace the BusyBox container with your application.
apiVersion: pannier.dev/v1alpha1
kind: CacheRoute
metadata: {name: api}
spec:
  selector: {matchLabels: {app: api}}
  stripTags: true
---
apiVersion: v1
kind: ConfigMap
metadata: {name: api}
data:
  books: |
    #!/bin/sh
    id=$(echo "$PATH_INFO" | tr -cd '0-9')
    if [ "$REQUEST_METHOD" = POST ]; then
      # With curl: curl -X PURGE -H "xkey: book:$id" -H 'Pannier-Wait: all' http://127.0.0.1:6180/
      request="PURGE / HTTP/1.1\r\nHost: $HTTP_HOST\r\nxkey: book:$id\r\nPannier-Wait: all\r\n\r\n"
      nc 127.0.0.1 6180 -e sh -c 'printf "$0" && head -n 1 | grep -q " 200 "' "$request" &&
        printf 'Content-Type: application/json\r\n\r\n{"saved": true}\n'
      exit
    fi
    tags=${id:+book:$id}
    printf 'Content-Type: application/json\r\nCache-Control: max-age=0, s-maxage=3600\r\n'
    printf 'Cache-Tag: %s\r\n\r\n{"render": "%s"}\n' "${tags:-book:1,book:2}" "$(cat /proc/sys/kernel/random/uuid)"
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: api}
spec:
  replicas: 2
  selector: {matchLabels: {app: api}}
  template:
    metadata:
      labels: {app: api, pannier.dev/inject: "true"}
    spec:
      terminationGracePeriodSeconds: 5
      containers:
        - name: api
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
          configMap: {name: api, defaultMode: 0555, items: [{key: books, path: cgi-bin/books}]}
---
apiVersion: v1
kind: Service
metadata: {name: api}
spec:
  selector: {app: api}
  ports: [{port: 80, targetPort: http}]
