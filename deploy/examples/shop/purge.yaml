apiVersion: pannier.dev/v1alpha1
kind: CachePurge
metadata:
  name: product-1
spec:
  routes: [shop]
  tags: ["product:1"]
  ttlSecondsAfterFinished: 3600
