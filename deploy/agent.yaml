# An agent beside llama-server, for prod-broker.yaml. Install it as /etc/dispatcher/agents/edge-1.yaml.
# docs/how-to/deployment.md has the steps.

name: edge-1                 # also its broker login, and its name in the ACL
network: chat
slots: 4                     # llama-server's --parallel

mqtt:
  url: "mqtts://broker.example.com:8883"
  password: {env: MQTT_PASSWORD}   # set in edge-1.env, which only root can read
  # ca: broker-ca.crt              # if the system doesn't trust the broker's certificate

backend:
  name: llamacpp
  url: "http://127.0.0.1:8081"

grace: 30s                   # keep it 25 s below TimeoutStopSec in dispatcher-agent@.service
