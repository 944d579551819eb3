# A starting config for an agent, which runs jobs on one machine. It only ever connects outward.
#
#   dispatcher agent --config THIS_FILE      run it
#   dispatcher check --config THIS_FILE      validate it and show every default

# Remove `simulate` from this network in the daemon's config, or simulated machines will answer
# some of its jobs.

# name: edge-1                       # unique among the agents; default: this machine's host name
network: chat                        # one of the networks in the daemon's config
slots: 1                             # jobs that it runs at once

mqtt:
  url: "mqtt://127.0.0.1:1883"       # the daemon needs the same broker in its own `mqtt.url`
  # password: {env: MQTT_PASSWORD}   # or {file: secrets/mqtt}; the login defaults to `name`

# What runs the jobs: process, llamacpp, openai, simulated or a plug-in.
backend:
  name: process
  # Run once for each job, with the payload on stdin. What it prints is the result.
  # A preempted job is halted with SIGSTOP and continued with SIGCONT.
  command: [tr, a-z, A-Z]
