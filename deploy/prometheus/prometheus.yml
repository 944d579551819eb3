# Scrapes the daemon of deploy/prod.yaml. Paths start at this file's directory.

global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  # One job for each daemon or active/standby pair. The rules need its name to start with `dispatcher`.
  - job_name: dispatcher
    scheme: https
    # From `dispatcher key prometheus --role monitor`. Without `auth`, leave this out.
    authorization: {credentials_file: dispatcher.key}
    static_configs:
      # Each daemon of a pair, not the load balancer in front of them.
      - targets: ["dispatcher.example.com:8443"]
