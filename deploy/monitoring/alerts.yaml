# Alert rules for one ringcache cluster. The routers must be scraped as the job `ringcache-router`.
groups:
  - name: ringcache
    rules:
      - alert: RingcacheNoRouter
        expr: absent(up{job="ringcache-router"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No ringcache router is up"
          description: "A router exits when every node has died, unless it has --keep-running. Look at the nodes first."

      - alert: RingcacheRouterDown
        expr: up{job="ringcache-router"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Router {{ $labels.instance }} does not answer"
          description: "Its clients have no cache."

      - alert: RingcacheViewStuck
        expr: ringcache_view_stuck == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Router {{ $labels.instance }} cannot fail over"
          description: "Every node is unreachable, or etcd cannot be used. The status page says which."

      - alert: RingcacheNodeDown
        expr: max by (node) (ringcache_node_state{state="down"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is down"
          description: "Its keys, or a copy of them, are missing. The status page gives the reason."

      - alert: RingcacheNodeFlapping
        expr: max by (node) (increase(ringcache_ejections_total[30m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is ejected again and again"
          description: "The node or its network is unsteady."

      - alert: RingcacheNotSynced
        expr: ringcache_synced == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Router {{ $labels.instance }} has been moving keys for half an hour"
          description: "A further crash could lose keys."

      - alert: RingcacheGroupsDiffer
        expr: ringcache_groups_differ == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Router {{ $labels.instance }} has other groups than another router"
          description: "Give all routers the same config file."

      - alert: RingcacheClientsGetErrors
        expr: |
          sum by (instance) (rate(ringcache_requests_total{job="ringcache-router", result="unavailable"}[5m]))
            / sum by (instance) (rate(ringcache_requests_total{job="ringcache-router"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the requests to router {{ $labels.instance }} fail"
          description: "The router is overloaded, or has no node for some keys."

      - alert: RingcacheSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (
            rate(ringcache_request_duration_seconds_bucket{job="ringcache-router", operation!="other"}[5m])
          )) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the requests to router {{ $labels.instance }} take more than 50 ms"
          description: "SLOWLOG GET or /admin/slow shows their keys, clients and nodes."

      - alert: RingcacheTooManyConnections
        expr: ringcache_connections / ringcache_max_connections > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has 80% of the connections that it takes"
          description: "/admin/clients shows who has them."

      # A command's count appears with its first refusal, which `increase` alone would miss.
      # redis_exporter tries LATENCY, and newer clients try CLIENT MAINT_NOTIFICATIONS. They do without.
      - alert: RingcacheRefusesCommands
        expr: |
          sum by (command) (
            (increase(ringcache_refused_commands_total{command!~"latency|client.maint_notifications"}[10m]) > 0)
            or (ringcache_refused_commands_total{command!~"latency|client.maint_notifications"} > 0 unless ringcache_refused_commands_total offset 10m)
          )
        labels: {severity: warning}
        annotations:
          summary: "Clients send {{ $labels.command }}, and it is refused"
          description: "Many frameworks ignore the error, and then serve old values. The router's log names the first client."

      - alert: RingcacheOriginFailing
        expr: sum by (group) (rate(ringcache_origin_loads_total{result=~"error|timeout"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The origin of group {{ $labels.group }} is failing"
          description: "Reads that miss get errors, or old values."

      - alert: RingcacheIndexLosses
        expr: max by (group, cause) (increase(ringcache_index_losses_total[30m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Protected group {{ $labels.group }} is emptied again and again: {{ $labels.cause }}"
          description: "The events on the status page give each cause."

      - alert: RingcacheTooSmall
        expr: |
          max(ringcache_estimated_hit_ratio{capacity="2"})
            - max(ringcache_estimated_hit_ratio{capacity="1"}) > 0.1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Twice the memory would raise the hit rate by over 10 points"
          description: "Add nodes, or raise their --capacity."
