# The Compose stack's agents. Each takes its name, which is also its login, from its container's host name.

network: chat

mqtt:
  url: "mqtt://mosquitto:1883"
  password: {file: /run/secrets/mqtt}

# For real work, name an engine as ../agent.yaml does.
backend:
  name: simulated
  service: {geometric: 0.2}
