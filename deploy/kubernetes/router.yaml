apiVersion: v1
kind: Service
metadata:
  name: ringcache
spec:
  ipFamilyPolicy: PreferDualStack
  selector: {app.kubernetes.io/name: ringcache-router}
  ports:
    - {name: http, port: 8000}
    - {name: redis, port: 6379}
    - {name: memcached, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringcache-router
spec:
  # Without etcd there must never be two, which a Deployment would not ensure.
  # For several, use ../kubernetes-etcd.
  replicas: 1
  serviceName: ringcache
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: ringcache-router}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ringcache-router}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ringcache-router}
      containers:
        - name: router
          image: ringcache
          command: [ringcache-router]
          env:
            - {name: RINGCACHE_DISCOVER, value: "srv:_link._tcp.ringcache-node"}
            - {name: RINGCACHE_DISCOVER_INTERVAL, value: 2s}
            - {name: RINGCACHE_COPIES, value: "2"}
            # Pods start in order, so after a full stop the first may hold values that were replaced.
            # A strict router starts such a cluster empty. With etcd, it also ejects a silent majority,
            # which is what pods that are gone look like.
            - {name: RINGCACHE_STRICT, value: "true"}
            - {name: RINGCACHE_KEEP_RUNNING, value: "true"}
            - {name: RINGCACHE_REDIS_PORT, value: "6379"}
            - {name: RINGCACHE_MEMCACHED_PORT, value: "11211"}
            - {name: RINGCACHE_TOKEN_FILE, value: /etc/ringcache/client}
            - {name: RINGCACHE_ADMIN_TOKEN_FILE, value: /etc/ringcache/admin}
            - {name: RINGCACHE_NODE_TOKEN_FILE, value: /etc/ringcache/node}
          ports:
            - {name: http, containerPort: 8000}
            - {name: redis, containerPort: 6379}
            - {name: memcached, containerPort: 11211}
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
            periodSeconds: 2
          # /health fails while no node is up, which a restart would not mend.
          livenessProbe:
            tcpSocket: {port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tokens, mountPath: /etc/ringcache, readOnly: true}
      volumes:
        - name: tokens
          secret: {secretName: ringcache}
