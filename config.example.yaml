# A starting config for age-dispatcher. Its machines are simulated, so it runs as it stands:
#
#   dispatcher --config THIS_FILE --demo     run it, with synthetic traffic
#   dispatcher check --config THIS_FILE      validate it and show every default
#
# For real LLM engines, `dispatcher init --engine URL` writes a much shorter one.

slot: 100ms      # the time between scheduling decisions
capacity: 3      # jobs in service at once, over all networks
policy: wimwf    # or priced (for LLM engines), tuned, whittle, ngm, mwl, mwh, fifo, round-robin

# A network is a group of machines that do one kind of work. A user has one buffer in each of their
# networks. Every slot, the buffers with the highest index are served and the rest are preempted.
networks:
  chat:
    capacity: 2                        # jobs in service at once in this network
    service:                           # job sizes; leave this out and they are learned from traffic
      pmf: [0.1, 0.2, 0.3, 0.2, 0.1, 0.1]   # the chances of needing 1 slot, 2 slots, ...
    simulate: {engines: [{count: 2}]}  # they answer OpenAI clients too; remove this for real agents
    users:
      # weight: how much the user's waiting counts.
      # arrival: the chance of a request in each slot. --demo submits at this rate. Left out: learned.
      support: {weight: 6, arrival: 0.1}
      sales: {weight: 3, arrival: 0.15}
      intern: {weight: 1, arrival: 0.2}
    default_user: {weight: 10, arrival: 0.02}   # admits anyone who isn't listed, such as you with curl
    # parallel: 4                      # let so many of a user's jobs compete at once
    # backlog: 8                       # queue requests behind full buffers instead of answering 429

  code:
    capacity: 2
    service: {geometric: 0.125}        # each slot finishes a job with this chance: 8 slots on average
    simulate: {machines: 2}
    users:
      editor: {weight: 5, arrival: 0.08}
      ci: {weight: 2, arrival: 0.1}

  summarise:
    capacity: 1
    service: {geometric: 0.05}         # long jobs, which make way for the others
    simulate: {machines: 1}
    users:
      support: {weight: 3, arrival: 0.02}   # one user may belong to several networks
      nightly: {weight: 1, arrival: 0.3}

http:
  listen: "127.0.0.1:8080"             # listening beyond loopback needs `auth`
  # tls: {cert: tls/server.crt, key: tls/server.key}   # paths start at this file's directory

store:
  url: "sqlite:///state/dispatcher.db" # relative to the working directory; or postgresql://...
  # retention: 7d                      # how long finished jobs are kept

# An outside broker, such as Mosquitto, for `dispatcher agent` and for users' requests over MQTT.
# Machines that come by `dispatcher join` need none.
# mqtt:
#   url: "mqtt://127.0.0.1:1883"
#   username: dispatcher
#   password: {env: MQTT_PASSWORD}     # or {file: secrets/mqtt}

# API keys. `dispatcher key USER` makes one and prints the lines that go here.
# auth:
#   keys:
#     - {user: support, hash: "sha256:...", role: user}

# log: {level: info, format: auto}     # auto: text on a terminal, JSON lines elsewhere
