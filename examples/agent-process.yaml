# An agent that runs one command for each job. Start it with
#   dispatcher agent --config examples/agent-process.yaml
# The daemon needs the same mqtt.url, and a network called `batch`.

# name: edge-1                  # default: the host name
network: batch
slots: 2                        # jobs at once

mqtt:
  url: mqtt://127.0.0.1:1883
  # password: {env: MQTT_PASSWORD}    # the login defaults to `name`

backend:
  name: process
  # The payload arrives on stdin. This counts the primes below it: submit 500000 for a few
  # seconds of work. A preempted job is halted with SIGSTOP and continued with SIGCONT.
  command:
    - python3
    - -c
    - |
      import math, sys
      limit = int(sys.stdin.read())
      print(sum(all(n % d for d in range(2, math.isqrt(n) + 1)) for n in range(2, limit)))

grace: 30s                      # on SIGTERM, how long running jobs may go on
