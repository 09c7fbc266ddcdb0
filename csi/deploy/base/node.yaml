apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: lunmap-node
  namespace: lunmap
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: lunmap-node}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lunmap-node}
    spec:
      automountServiceAccountToken: false
      hostNetwork: true # iscsid listens on an abstract socket.
      priorityClassName: system-node-critical
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      containers:
        - name: lunmap
          image: lunmap-csi
          args: [node, --endpoint=unix:///csi/csi.sock, --host-root=/host]
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: kubelet, mountPath: /var/lib/kubelet, mountPropagation: Bidirectional}
            # Without propagation, this would keep every volume mounted that was so at its start.
            - {name: root, mountPath: /host, mountPropagation: HostToContainer}
            - {name: dev, mountPath: /dev}
            - {name: sys, mountPath: /sys}
          livenessProbe:
            httpGet: {host: 127.0.0.1, path: /healthz, port: 9826}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            privileged: true
        - name: registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/csi.lunmap/csi.sock
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
        - name: liveness
          image: registry.k8s.io/sig-storage/livenessprobe:v2.19.0
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=127.0.0.1:9826"]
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
          hostPath: {path: /var/lib/kubelet/plugins/csi.lunmap, type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}
        - name: kubelet
          hostPath: {path: /var/lib/kubelet, type: Directory}
        - name: root
          hostPath: {path: /, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
        - name: sys
          hostPath: {path: /sys, type: Directory}
