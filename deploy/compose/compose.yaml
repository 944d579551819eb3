# The daemon, Mosquitto, two agents, Prometheus and Grafana on one host, with demo traffic:
#
#   ./setup.sh                    makes the secrets and the daemon's config, in local/
#   docker compose up --build
#
# Ports are published on loopback only, because nothing here uses TLS.

name: dispatcher

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true

x-agent: &agent
  <<: *hardened
  build: &build {context: ../.., dockerfile: deploy/Dockerfile}
  command: [agent, --config, /etc/dispatcher/agent.yaml]
  volumes: ["./agent.yaml:/etc/dispatcher/agent.yaml:ro"]
  networks: [broker]
  depends_on: [mosquitto, dispatcher]  # so that they are still there while it hands its jobs back
  stop_grace_period: 30s

services:
  dispatcher:
    <<: *hardened
    build: *build
    command: [--config, /etc/dispatcher/dispatcher.yaml, --demo]  # remove --demo for real traffic
    volumes: ["./local/config:/etc/dispatcher:ro", "dispatcher:/var/lib/dispatcher"]
    secrets: [{source: mqtt-dispatcher, target: mqtt}]
    ports: ["127.0.0.1:8080:8080"]
    networks: [broker, monitoring]
    depends_on: [mosquitto]
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]
      interval: 10s
      timeout: 3s
      start_period: 30s

  # An agent's host name is its name and its login.
  edge-1:
    <<: *agent
    hostname: edge-1
    secrets: [{source: mqtt-edge-1, target: mqtt}]

  edge-2:
    <<: *agent
    hostname: edge-2
    secrets: [{source: mqtt-edge-2, target: mqtt}]

  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    entrypoint: [/bin/sh, -ec]
    command:
      - |
        install -m 600 /run/secrets/mqtt-logins /tmp/passwords
        mosquitto_passwd -U /tmp/passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ../mosquitto/acl:/mosquitto/config/acl:ro
    secrets: [mqtt-logins]
    ports: ["127.0.0.1:1883:1883"]
    networks: [broker]

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    secrets: [monitor-key]
    ports: ["127.0.0.1:9090:9090"]
    networks: [monitoring]

  grafana:
    <<: *hardened
    image: grafana/grafana:13.2.3
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dispatcher.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      # Or it stops its Prometheus plug-in to update it, and then can't write to its read-only root.
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"
      PROMETHEUS_URL: http://prometheus:9090
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dispatcher.json:/etc/grafana/dashboards/dispatcher.json:ro
      - grafana:/var/lib/grafana
    secrets: [grafana-password]
    ports: ["127.0.0.1:3000:3000"]
    networks: [monitoring]

networks:
  broker: {}
  monitoring: {}

volumes:
  dispatcher: {}
  prometheus: {}
  grafana: {}

secrets:
  mqtt-logins: {file: local/mqtt-logins}
  mqtt-dispatcher: {file: local/mqtt-dispatcher}
  mqtt-edge-1: {file: local/mqtt-edge-1}
  mqtt-edge-2: {file: local/mqtt-edge-2}
  monitor-key: {file: local/monitor-key}
  grafana-password: {file: local/grafana-password}
