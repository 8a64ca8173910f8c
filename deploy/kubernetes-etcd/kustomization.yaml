# Three routers that share their view through an etcd, which you bring.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes
  - budget.yaml
patches:
  - path: routers.yaml
