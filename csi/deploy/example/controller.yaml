apiVersion: apps/v1
kind: Deployment
metadata:
  name: lunmap-controller
  namespace: lunmap
spec:
  template:
    spec:
      containers:
        - name: lunmap
          args:
            - controller
            - --endpoint=unix:///csi/csi.sock
            - --certs=/certs
            # Each storage host: the name in its certificate, and its address.
            - --host=store1=192.0.2.11
