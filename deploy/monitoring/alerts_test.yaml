# For `promtool test rules`. Each alert must stay quiet at one time, and fire at another.
rule_files:
  - alerts.yaml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="ringcache-router", instance="r"}'
        values: 1x5 0x10
    alert_rule_test:
      - {alertname: RingcacheNoRouter, eval_time: 5m}
      - alertname: RingcacheNoRouter
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No ringcache router is up"
              description: "A router exits when every node has died, unless it has --keep-running. Look at the nodes first."

  - interval: 1m
    input_series:
      - series: 'up{job="ringcache-router", instance="r"}'
        values: 1x5 0x10
    alert_rule_test:
      - {alertname: RingcacheRouterDown, eval_time: 5m}
      - alertname: RingcacheRouterDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: ringcache-router, instance: r}
            exp_annotations:
              summary: "Router r does not answer"
              description: "Its clients have no cache."

  - interval: 1m
    input_series:
      - series: 'ringcache_view_stuck{job="ringcache-router", instance="r"}'
        values: 0x5 1x10
    alert_rule_test:
      - {alertname: RingcacheViewStuck, eval_time: 5m}
      - alertname: RingcacheViewStuck
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: ringcache-router, instance: r}
            exp_annotations:
              summary: "Router r cannot fail over"
              description: "Every node is unreachable, or etcd cannot be used. The status page says which."

  - interval: 1m
    input_series:
      - series: 'ringcache_node_state{job="ringcache-router", instance="r", node="a", state="down"}'
        values: 0 1 0 0 0 0 1x10
    alert_rule_test:
      - {alertname: RingcacheNodeDown, eval_time: 2m}
      - alertname: RingcacheNodeDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: "Node a is down"
              description: "Its keys, or a copy of them, are missing. The status page gives the reason."

  - interval: 1m
    input_series:
      - series: 'ringcache_ejections_total{job="ringcache-router", instance="r", node="a"}'
        values: 0 1x30 2+1x10
    alert_rule_test:
      - {alertname: RingcacheNodeFlapping, eval_time: 29m}
      - alertname: RingcacheNodeFlapping
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: "Node a is ejected again and again"
              description: "The node or its network is unsteady."

  - interval: 1m
    input_series:
      - series: 'ringcache_synced{job="ringcache-router", instance="r"}'
        values: 0x40
    alert_rule_test:
      - {alertname: RingcacheNotSynced, eval_time: 20m}
      - alertname: RingcacheNotSynced
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: ringcache-router, instance: r}
            exp_annotations:
              summary: "Router r has been moving keys for half an hour"
              description: "A further crash could lose keys."

  - interval: 1m
    input_series:
      - series: 'ringcache_groups_differ{job="ringcache-router", instance="r"}'
        values: 1x20
    alert_rule_test:
      - {alertname: RingcacheGroupsDiffer, eval_time: 10m}
      - alertname: RingcacheGroupsDiffer
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: ringcache-router, instance: r}
            exp_annotations:
              summary: "Router r has other groups than another router"
              description: "Give all routers the same config file."

  - interval: 1m
    input_series:
      - series: 'ringcache_requests_total{job="ringcache-router", instance="r", result="ok"}'
        values: 0+1000x40
      - series: 'ringcache_requests_total{job="ringcache-router", instance="r", result="unavailable"}'
        values: 0+1x15 100+100x24
    alert_rule_test:
      - {alertname: RingcacheClientsGetErrors, eval_time: 15m}
      - alertname: RingcacheClientsGetErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: r}
            exp_annotations:
              summary: "Over 1% of the requests to router r fail"
              description: "The router is overloaded, or has no node for some keys."

  - interval: 1m
    input_series:
      - series: 'ringcache_request_duration_seconds_bucket{job="ringcache-router", instance="r", operation="get", le="0.01"}'
        values: 0+100x15 1550+50x24
      - series: 'ringcache_request_duration_seconds_bucket{job="ringcache-router", instance="r", operation="get", le="0.5"}'
        values: 0+100x40
      - series: 'ringcache_request_duration_seconds_bucket{job="ringcache-router", instance="r", operation="get", le="+Inf"}'
        values: 0+100x40
    alert_rule_test:
      - {alertname: RingcacheSlow, eval_time: 15m}
      - alertname: RingcacheSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r}
            exp_annotations:
              summary: "Over 1% of the requests to router r take more than 50 ms"
              description: "SLOWLOG GET or /admin/slow shows their keys, clients and nodes."

  - interval: 1m
    input_series:
      - series: 'ringcache_connections{job="ringcache-router", instance="r"}'
        values: 10x10 90x10
      - series: 'ringcache_max_connections{job="ringcache-router", instance="r"}'
        values: 100x21
    alert_rule_test:
      - {alertname: RingcacheTooManyConnections, eval_time: 10m}
      - alertname: RingcacheTooManyConnections
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: ringcache-router, instance: r}
            exp_annotations:
              summary: "r has 80% of the connections that it takes"
              description: "/admin/clients shows who has them."

  - interval: 1m
    input_series:
      - series: 'ringcache_refused_commands_total{job="ringcache-router", instance="r", command="other"}'
        values: 0x40
      - series: 'ringcache_refused_commands_total{job="ringcache-router", instance="r", command="latency"}'
        values: 1+1x40
      - series: 'ringcache_refused_commands_total{job="ringcache-router", instance="r", command="lpush"}'
        values: _x5 1x35
    alert_rule_test:
      - {alertname: RingcacheRefusesCommands, eval_time: 30m}
      - alertname: RingcacheRefusesCommands
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, command: lpush}
            exp_annotations:
              summary: "Clients send lpush, and it is refused"
              description: "Many frameworks ignore the error, and then serve old values. The router's log names the first client."

  - interval: 1m
    input_series:
      - series: 'ringcache_origin_loads_total{job="ringcache-router", instance="r", group="g", result="timeout"}'
        values: 0x10 1+1x30
    alert_rule_test:
      - {alertname: RingcacheOriginFailing, eval_time: 15m}
      - alertname: RingcacheOriginFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, group: g}
            exp_annotations:
              summary: "The origin of group g is failing"
              description: "Reads that miss get errors, or old values."

  - interval: 1m
    input_series:
      - series: 'ringcache_index_losses_total{job="ringcache-router", instance="r", group="g", cause="node_lost"}'
        values: 0 1x30 2+1x10
    alert_rule_test:
      - {alertname: RingcacheIndexLosses, eval_time: 29m}
      - alertname: RingcacheIndexLosses
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, group: g, cause: node_lost}
            exp_annotations:
              summary: "Protected group g is emptied again and again: node_lost"
              description: "The events on the status page give each cause."

  - interval: 1m
    input_series:
      - series: 'ringcache_estimated_hit_ratio{job="ringcache-router", instance="r", capacity="1"}'
        values: 0.6x200
      - series: 'ringcache_estimated_hit_ratio{job="ringcache-router", instance="r", capacity="2"}'
        values: 0.65x80 0.8x119
    alert_rule_test:
      - {alertname: RingcacheTooSmall, eval_time: 80m}
      - alertname: RingcacheTooSmall
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations:
              summary: "Twice the memory would raise the hit rate by over 10 points"
              description: "Add nodes, or raise their --capacity."
