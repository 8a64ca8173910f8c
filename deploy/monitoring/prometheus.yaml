# An example for Prometheus. The alert rules and the dashboard rely on the names of these two jobs.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: ringcache-router
    # With --token-file:
    # authorization:
    #   credentials_file: /etc/ringcache/client.token
    static_configs:
      - targets: ["127.0.0.1:8000"]

  - job_name: ringcache-node
    static_configs:
      - targets: ["127.0.0.1:8001", "127.0.0.1:8002", "127.0.0.1:8003"]
