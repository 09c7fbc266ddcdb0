apiVersion: v1
kind: Service
metadata:
  name: lunmap-snapshot-metadata
  namespace: lunmap
spec:
  selector: {app.kubernetes.io/name: lunmap-controller}
  ports:
    - {name: grpc, port: 6443, targetPort: 50051}
