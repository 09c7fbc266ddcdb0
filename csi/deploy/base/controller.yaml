apiVersion: apps/v1
kind: Deployment
metadata:
  name: lunmap-controller
  namespace: lunmap
spec:
  replicas: 2 # The sidecars elect a leader, so fencing goes on when a node dies.
  selector:
    matchLabels: {app.kubernetes.io/name: lunmap-controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lunmap-controller}
    spec:
      serviceAccountName: lunmap-controller
      priorityClassName: system-cluster-critical
      nodeSelector: {kubernetes.io/os: linux}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: lunmap-controller}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: lunmap
          image: lunmap-csi
          # An overlay adds a --host for each storage host.
          args: [controller, --endpoint=unix:///csi/csi.sock, --certs=/certs]
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: certs, mountPath: /certs, readOnly: true}
          livenessProbe:
            httpGet: {path: /healthz, port: 9808}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v6.3.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=2m, --default-fstype=ext4]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: attacher
          image: registry.k8s.io/sig-storage/csi-attacher:v4.12.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=1m, --default-fstype=ext4]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v2.2.1
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=1m, --handle-volume-inuse-error=false]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: snapshotter
          image: registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=1m]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: liveness
          image: registry.k8s.io/sig-storage/livenessprobe:v2.19.0
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=:9808"]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: socket
          emptyDir: {}
        - name: certs
          secret: {secretName: lunmap-client, defaultMode: 0440}
