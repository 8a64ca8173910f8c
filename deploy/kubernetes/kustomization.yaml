# Three nodes and one router. docs/deploying.md has the Secret that they need.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - nodes.yaml
  - router.yaml
images:
  # Add a newName for wherever you have pushed it.
  - name: ringcache
    newTag: 0.4.0
