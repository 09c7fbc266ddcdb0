apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lunmap-group-snapshots
rules:
  - apiGroups: [groupsnapshot.storage.k8s.io]
    resources: [volumegroupsnapshotclasses]
    verbs: [get, list, watch]
  - apiGroups: [groupsnapshot.storage.k8s.io]
    resources: [volumegroupsnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - apiGroups: [groupsnapshot.storage.k8s.io]
    resources: [volumegroupsnapshotcontents/status]
    verbs: [update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lunmap-group-snapshots
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lunmap-group-snapshots}
subjects:
  - {kind: ServiceAccount, name: lunmap-controller, namespace: lunmap}
