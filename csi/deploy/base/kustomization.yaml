# The driver. An overlay such as ../example names the image and the storage hosts.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - driver.yaml
  - rbac.yaml
  - controller.yaml
  - node.yaml
