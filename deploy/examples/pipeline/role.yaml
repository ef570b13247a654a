# All that purge.sh needs. Give your pipeline this account's token, or bind the role to the account that it has.
apiVersion: v1
kind: ServiceAccount
metadata: {name: pipeline}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: purger}
rules:
  - {apiGroups: [pannier.dev], resources: [cachepurges], verbs: [create, get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: purger}
subjects: [{kind: ServiceAccount, name: pipeline}]
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: purger}
