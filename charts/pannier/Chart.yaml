apiVersion: v2
name: pannier
description: A sidecar HTTP cache whose finished purge is final, and the operator that runs it
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
