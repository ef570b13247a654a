apiVersion: v1
items:
- apiVersion: pannier.dev/v1alpha1
  kind: CacheRoute
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"pannier.dev/v1alpha1","kind":"CacheRoute","metadata":{"name":"shop","namespace":"default"}}
    creationTimestamp: "2026-01-01T00:00:00Z"
    generation: 1
    name: shop
    namespace: default
    resourceVersion: "512"
  spec:
    rules:
    - bypass: true
      match:
        path: /admin
      mode: Standard
    selector:
      matchLabels:
        app: shop
  status:
    conditions:
    - reason: Accepted
      status: "True"
      type: Accepted
    pods: 3/3
kind: List
metadata:
  resourceVersion: ""
