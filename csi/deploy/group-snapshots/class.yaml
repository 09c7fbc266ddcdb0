apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshotClass
metadata:
  name: lunmap
driver: csi.lunmap
deletionPolicy: Delete
