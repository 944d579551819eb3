# One engine, with some users put first. docs/start/llm.md is the guide.
slot: 100ms
capacity: 64                 # ceilings: the engine's own slots and the policy decide what runs
policy: priced
store: {url: "sqlite:///state/llm.db"}

networks:
  chat:                      # clients give this as `model`
    capacity: 64
    parallel: 64             # chat clients send requests side by side; the default, 1, would answer 429
    engines: ["http://127.0.0.1:8081"]
    default_user: {weight: 1}
    users:
      support: {weight: 200}
      nightly: {weight: 0.2}
