"""What an agent can report of a simulated engine: no more than the real one of its kind would tell.

| Engine | Its slots | Its memory | A prompt's tokens | Its cache hits |
|---|---|---|---|---|
| llama.cpp | Yes, and each request's | Yes | When it begins | When it begins |
| Ollama | No | No | At the end | Never |
| vLLM | No | Yes | With the first token | Never, unless started with a flag |
| Of no `kind` | Yes | Yes | At the end | At the end |
"""

from dispatcher.config.network import SimulatedEngine
from dispatcher.protocol.disk import DiskFacts
from dispatcher.protocol.messages import EngineFacts
from dispatcher.simulation.generation import Generation


def facts(settings: SimulatedEngine, model: str) -> EngineFacts:
    kind = "llamacpp" if settings.slotted else settings.kind or "simulated"
    return EngineFacts(
        model,
        memory=0 if kind == "ollama" else settings.memory_tokens,
        batch=0 if kind in ("ollama", "vllm") else settings.slots or 0,
        slotted=settings.slotted,
        kind=kind,
        disk=DiskFacts(signature=model) if settings.disk else None,
    )


def told(settings: SimulatedEngine, generation: Generation, ended: bool) -> tuple[int | None, int | None]:
    """The prompt's tokens and those that were cached, as far as the engine has told them by now."""
    has_written = generation.first_step is not None
    if settings.slotted:
        return (generation.prompt, generation.cached) if has_written or generation.unread else (None, None)
    if settings.kind == "vllm":
        return generation.prompt if has_written else None, None
    if not ended:
        return None, None
    return generation.prompt, None if settings.kind == "ollama" else generation.cached
