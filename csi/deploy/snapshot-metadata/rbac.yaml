apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lunmap-snapshot-metadata
rules:
  - apiGroups: [cbt.storage.k8s.io]
    resources: [snapshotmetadataservices]
    verbs: [get, list]
  # The sidecar checks who calls it, and whether they may read the snapshots.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lunmap-snapshot-metadata
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lunmap-snapshot-metadata}
subjects:
  - {kind: ServiceAccount, name: lunmap-controller, namespace: lunmap}
