#!/bin/sh
# The last step of a deploy: purges a route, and fails unless every replica has forgotten within two minutes.
#   purge.sh ROUTE
set -eu
# Each run needs a new name, since a purge that is applied again does nothing.
purge=$(kubectl create -o name -f - <<END
apiVersion: pannier.dev/v1alpha1
kind: CachePurge
metadata: {generateName: deploy-}
spec: {routes: [${1:?usage: purge.sh ROUTE}], all: true, ttlSecondsAfterFinished: 86400}
END
)
kubectl wait "$purge" --for=condition=Complete --timeout=2m || { kubectl describe "$purge" --show-events=false; exit 1; }
