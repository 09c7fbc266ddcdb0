apiVersion: apps/v1
kind: Deployment
metadata:
  name: lunmap-controller
  namespace: lunmap
spec:
  template:
    spec:
      containers:
        - name: snapshot-metadata
          image: registry.k8s.io/sig-storage/csi-snapshot-metadata:v1.0.0
          args: [--csi-address=/csi/csi.sock, --port=50051, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: snapshot-metadata-tls, mountPath: /tls, readOnly: true}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: snapshot-metadata-tls
          secret: {secretName: lunmap-snapshot-metadata, defaultMode: 0440}
