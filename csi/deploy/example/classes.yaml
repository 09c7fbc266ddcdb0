# ext4, in whichever pool has most room.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: lunmap
provisioner: csi.lunmap
allowVolumeExpansion: true
mountOptions: [discard] # Deleted files give their space back to the pool.
parameters:
  csi.storage.k8s.io/controller-publish-secret-name: lunmap-chap
  csi.storage.k8s.io/controller-publish-secret-namespace: lunmap
  csi.storage.k8s.io/node-stage-secret-name: lunmap-chap
  csi.storage.k8s.io/node-stage-secret-namespace: lunmap
---
# XFS, in one pool. The volume outlives its claim.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: lunmap-tank-xfs
provisioner: csi.lunmap
allowVolumeExpansion: true
reclaimPolicy: Retain
mountOptions: [discard]
parameters:
  host: store1
  pool: tank
  blockSize: "4096"
  csi.storage.k8s.io/fstype: xfs
  csi.storage.k8s.io/controller-publish-secret-name: lunmap-chap
  csi.storage.k8s.io/controller-publish-secret-namespace: lunmap
  csi.storage.k8s.io/node-stage-secret-name: lunmap-chap
  csi.storage.k8s.io/node-stage-secret-namespace: lunmap
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: lunmap
driver: csi.lunmap
deletionPolicy: Delete
