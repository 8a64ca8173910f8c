apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringcache-router
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    spec:
      containers:
        - name: router
          env:
            - {name: RINGCACHE_ETCD, value: "http://etcd:2379"}
            - {name: RINGCACHE_STARTUP_TIMEOUT, value: 30s}
          lifecycle:
            # Until the Service has stopped sending it new connections. Needs Kubernetes 1.30.
            preStop:
              sleep: {seconds: 5}
