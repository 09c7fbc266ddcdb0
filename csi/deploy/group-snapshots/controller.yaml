apiVersion: apps/v1
kind: Deployment
metadata:
  name: lunmap-controller
  namespace: lunmap
spec:
  template:
    spec:
      containers:
        - name: snapshotter
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=1m, --feature-gates=CSIVolumeGroupSnapshot=true]
