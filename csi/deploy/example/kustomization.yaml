# Copy this folder beside itself and edit the copy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - classes.yaml
# components:
#   - ../group-snapshots
#   - ../snapshot-metadata
patches:
  - path: controller.yaml
images:
  - {name: lunmap-csi, newName: registry.example.org/lunmap-csi, newTag: 0.1.0}
