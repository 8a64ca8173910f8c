apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringcache-router
spec:
  replicas: 3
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
