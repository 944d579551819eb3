"""One look at a server: what kind of engine it is, and what it serves."""

from typing import NamedTuple

from dispatcher.agent.backend import JobLost
from dispatcher.agent.engines.server import Server
from dispatcher.config.engine import Kind, plain_name

DEFAULT_SLOTS = 1024  # vLLM's largest default. The daemon finds a lower limit by itself


class Found(NamedTuple):
    kind: Kind
    models: tuple[str, ...]
    slots: int | None  # None: it doesn't tell
    aliases: dict[str, tuple[str, ...]]  # by model

    def model_named(self, name: str) -> str | None:
        if any(name in (model, *self.aliases[model]) for model in self.models):
            return name
        return next((model for model in self.models if plain_name(model) == plain_name(name)), None)


async def discover(url: str, api_key: str | None) -> Found:
    """Raises `JobLost`, and `Unusable` if waiting won't help."""
    server = Server(url, api_key)
    try:
        await server.refresh()
        models = server.models
    finally:
        await server.close()
    if server.trouble or not (models and server.kind):
        raise server.trouble or JobLost("it lists no model")
    aliases = {name: model.weights.aliases for name, model in models.items()}
    return Found(server.kind, tuple(models), max(model.slots for model in models.values()) or None, aliases)
