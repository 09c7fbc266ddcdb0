# These rights are the sidecars'. lunmap-csi itself never calls the Kubernetes API.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lunmap-controller
  namespace: lunmap
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lunmap-controller
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, update] # A finalizer keeps the source of a clone.
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, update, patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, csinodes, volumeattributesclasses]
    verbs: [get, list, watch]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments]
    verbs: [get, list, watch, patch]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments/status]
    verbs: [patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotclasses]
    verbs: [get, list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get, list, watch, update] # A finalizer keeps the source of a restore.
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status]
    verbs: [update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lunmap-controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lunmap-controller}
subjects:
  - {kind: ServiceAccount, name: lunmap-controller, namespace: lunmap}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lunmap-controller
  namespace: lunmap
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [lunmap-chap]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lunmap-controller
  namespace: lunmap
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: lunmap-controller}
subjects:
  - {kind: ServiceAccount, name: lunmap-controller, namespace: lunmap}
