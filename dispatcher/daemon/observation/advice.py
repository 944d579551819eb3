"""What to tell the operator of an engine that is short of cache. The page and the alert both quote this."""

from dispatcher.core.views import EngineView

# An engine whose sessions fit stays under 5%, and an overloaded one spends a quarter of its time or more.
# The alert in deploy/prometheus/rules.yml has the same threshold.
HIGH_REREADING = 0.15

_MORE_CACHE = {
    "llamacpp": "Start llama.cpp with --slot-save-path FOLDER to save sessions, or raise its --cache-ram.",
    "vllm": "Set or raise vLLM's --kv-offloading-size.",
    "sglang": "Start SGLang with --enable-hierarchical-cache, or raise its --hicache-ratio.",
    "ollama": "Raise OLLAMA_NUM_PARALLEL, and set OLLAMA_MULTIUSER_CACHE=1.",
}
_OTHERWISE = "Give the engine a larger prompt cache, or add a machine."


def more_cache(engine: EngineView) -> str:
    if engine.disk:
        return "Raise saving.budget, or llama.cpp's --cache-ram."
    return _MORE_CACHE.get(engine.kind, _OTHERWISE)


def advice(engine: EngineView) -> str | None:
    """None while the engine has cache enough."""
    return more_cache(engine) if engine.rereading > HIGH_REREADING else None
