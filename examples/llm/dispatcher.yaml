# One llama-server behind the OpenAI API. docs/llm.md is the guide.
slot: 100ms
capacity: 1                  # generations at once; keep it equal to the agents' slots
mqtt: {url: "mqtt://127.0.0.1:1884"}
store: {url: "sqlite:///state/llm.db"}

networks:
  chat:                      # clients give this as `model`
    capacity: 1
    backlog: 16              # chat clients send requests in parallel; the default, 0, would answer 429
    default_user: {weight: 1}
    users:
      support: {weight: 10}
      nightly: {weight: 0.2}
