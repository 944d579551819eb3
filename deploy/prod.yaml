# A daemon for real traffic. Install it as /etc/dispatcher/dispatcher.yaml.
# docs/how-to/deployment.md has the steps. Paths start at this file's directory.

# Every model of these engines becomes a network. So does every model of a machine that joins:
# `dispatcher invite NAME` prints the command to run there. If all your machines join, remove this list.
engines:
  - http://127.0.0.1:8081

users:                       # anyone else who has a key weighs 1
  support: {weight: 6}
  r&d: {weight: 2}

http:
  listen: "0.0.0.0:8443"
  tls: {cert: tls/server.crt, key: tls/server.key}

auth:
  # No key has these hashes. Replace each with one from `dispatcher key USER --role ROLE`.
  keys:
    - {user: ops, role: operator, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000001"}
    - {user: prometheus, role: monitor, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000002"}
    - {user: support, role: user, hash: "sha256:0000000000000000000000000000000000000000000000000000000000000003"}

store:
  url: "sqlite:////var/lib/dispatcher/dispatcher.db"   # for a standby pair: {file: secrets/postgresql-url}

jobs:
  stop_grace: 20s            # keep it below TimeoutStopSec in dispatcher.service
