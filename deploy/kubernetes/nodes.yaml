apiVersion: v1
kind: Service
metadata:
  name: ringcache-node
spec:
  clusterIP: None
  # A node is ready only once the router has taken it in, so the router must find it before.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: ringcache-node}
  ports:
    - {name: link, port: 8001}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringcache-node
spec:
  replicas: 3
  serviceName: ringcache-node
  # One at a time, also when scaling down.
  podManagementPolicy: OrderedReady
  selector:
    matchLabels: {app.kubernetes.io/name: ringcache-node}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ringcache-node}
    spec:
      # The hook's 30 minutes, and 2 to write the state file.
      terminationGracePeriodSeconds: 1920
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
            matchLabels: {app.kubernetes.io/name: ringcache-node}
      containers:
        - name: node
          image: ringcache
          command: [ringcache-node]
          env:
            - {name: RINGCACHE_CAPACITY, value: 1GiB}
            - {name: RINGCACHE_STATE_FILE, value: /var/lib/ringcache/node.state}
            - {name: RINGCACHE_TOKEN_FILE, value: /etc/ringcache/node}
            # The rest is for `ringcache-router wait`.
            - {name: RINGCACHE_ROUTER, value: "ringcache:8000"}
            - {name: RINGCACHE_ADMIN_TOKEN_FILE, value: /etc/ringcache/admin}
            - name: RINGCACHE_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: link, containerPort: 8001}
          # The pod is not ready until this node is up and every key has all its copies. As a
          # readiness probe, that would make the other pods hold up the return of one that is away.
          startupProbe:
            exec:
              command: [ringcache-router, wait, --wait, 5s]
            timeoutSeconds: 10
            periodSeconds: 5
            failureThreshold: 720
          readinessProbe:
            httpGet: {path: /health, port: link}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: link}
            timeoutSeconds: 5
            failureThreshold: 6
            terminationGracePeriodSeconds: 30
          lifecycle:
            # It may hold the last copy of some keys, if another node has just gone.
            preStop:
              exec:
                command: [ringcache-router, wait, --synced, --wait, 30m]
          resources:
            # 1.15 times the capacity, 16 MiB, and --max-in-flight.
            requests: {cpu: 500m, memory: 1536Mi}
            limits: {cpu: "2", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ringcache}
            - {name: tokens, mountPath: /etc/ringcache, readOnly: true}
      volumes:
        - name: tokens
          secret:
            secretName: ringcache
            items:
              - {key: node, path: node}
              - {key: admin, path: admin}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringcache-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ringcache-node}
