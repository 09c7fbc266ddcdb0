# Install the VolumeGroupSnapshot CRDs first: without them, the sidecar takes no snapshots at all.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - rbac.yaml
  - class.yaml
patches:
  - path: controller.yaml
