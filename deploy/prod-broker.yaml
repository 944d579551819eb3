# In place of prod.yaml: a daemon whose agents and users come through a Mosquitto on the same host,
# and which spells its network out. Install it as /etc/dispatcher/dispatcher.yaml.
# docs/how-to/deployment.md has the steps. Paths start at this file's directory.

slot: 100ms
capacity: 64                 # ceilings: the engines' own slots and the policy decide what runs
policy:
  name: priced               # for LLM engines. For commands, take wimwf
  max_wait: 10m              # nobody goes without service for longer

networks:
  chat:
    agents: [edge-1, edge-2]   # as in the broker's ACL
    capacity: 64
    parallel: 16             # clients send requests side by side
    backlog: 64
    users:
      support: {weight: 6}
      r&d: {weight: 2}
    default_user: {weight: 1}   # anyone else who has a key

http:
  listen: "0.0.0.0:8443"
  tls: {cert: tls/server.crt, key: tls/server.key}

auth:
  # No key has these hashes. Replace each with one from `dispatcher key USER --role ROLE`.
  keys:
    - {user: ops, role: operator, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000001"}
    - {user: prometheus, role: monitor, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000002"}
    - {user: support, role: user, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000003"}
  # Users may also submit over MQTT. Keep this only if the broker has an ACL like deploy/mosquitto/acl.
  trust_broker: true

mqtt:
  url: "mqtt://127.0.0.1:1883"
  username: dispatcher
  password: {file: secrets/mqtt}

store:
  url: "sqlite:////var/lib/dispatcher/dispatcher.db"   # for a standby pair: {file: secrets/postgresql-url}
  retention: 7d

jobs:
  lease: 15s                 # longer than the outages that the agents' links usually have
  stop_grace: 20s            # keep it below TimeoutStopSec in dispatcher.service
