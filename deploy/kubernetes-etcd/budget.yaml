apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringcache-router
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ringcache-router}
