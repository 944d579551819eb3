# The config of both daemons. deploy/prod-broker.yaml explains the settings.

slot: 250ms
capacity: 8
policy: {name: wimwf, min_run: 1s, max_wait: 2m}

networks:
  chat:
    # agents: [edge-1, edge-2]   # list yours, or any agent's login can serve this network
    capacity: 8
    backlog: 8
    default_user: {weight: 1}

http:
  listen: "0.0.0.0:8080"     # TLS ends at your ingress

auth:
  # No key has these hashes. Replace each with one from `dispatcher key USER --role ROLE`.
  keys:
    - {user: ops, role: operator, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000001"}
    - {user: prometheus, role: monitor, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000002"}

mqtt:
  url: {env: MQTT_URL}

store:
  url: {env: STORE_URL}

jobs:
  lease: 15s                 # outlasts a failover, so running jobs carry on
