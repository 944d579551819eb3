# Runs beside the engine.
name: llm-1
network: chat
slots: 1                     # the engine's --parallel
mqtt: {url: "mqtt://127.0.0.1:1884"}

backend:
  name: llamacpp
  url: http://127.0.0.1:8081
  # api_key: {env: LLAMA_API_KEY}

# For vLLM, SGLang or Ollama:
# backend:
#   name: openai
#   engine: vllm
#   url: http://127.0.0.1:8000
