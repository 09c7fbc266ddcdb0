# Changed-block tracking for backup programs. docs/kubernetes.md says what it needs.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - rbac.yaml
  - service.yaml
patches:
  - path: controller.yaml
