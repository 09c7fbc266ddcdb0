apiVersion: v1
kind: Namespace
metadata:
  name: lunmap
  labels:
    pod-security.kubernetes.io/enforce: privileged # The node role mounts file systems.
---
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.lunmap
spec:
  attachRequired: true # Attaching grants a node access, and detaching fences it.
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
