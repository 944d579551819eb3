# The Compose stack's Prometheus.

global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: dispatcher
    authorization: {credentials_file: /run/secrets/monitor-key}
    static_configs:
      - targets: ["dispatcher:8080"]
