# Two simulated engines, each with cache for about six coding agents' sessions. The trace brings 24:
#   dispatcher replay --config examples/llm/sessions.yaml --trace examples/llm/sessions.jsonl.gz
# Those sessions are made up, by make_sessions.py.
slot: 100ms
capacity: 1024
policy: priced

networks:
  chat:
    capacity: 1024
    parallel: 1024
    users: {u1: {weight: 1}, u2: {weight: 2}, u3: {weight: 3}, u4: {weight: 4}}
    simulate:
      engines:
        - {count: 2, memory_tokens: 450000, cache_tokens: 450000}
