"""How one kind of engine lists its models. This is any server with OpenAI's API, and llama-swap."""

from contextlib import suppress
from typing import Any, ClassVar, Generic, TypeVar

from msgspec.structs import replace

from dispatcher.agent.engines.client import Client
from dispatcher.agent.engines.errors import EngineError, Unusable
from dispatcher.agent.engines.model import Model
from dispatcher.common.printable import printable
from dispatcher.config.engine import Kind
from dispatcher.model_apis.request import Json

M = TypeVar("M", bound=Model)

_MOST_ALIASES = 64


class Dialect(Generic[M]):
    """It lasts until its engine goes down, since that may come back as something else."""

    kind: ClassVar[Kind] = "other"
    lists_all: ClassVar[bool] = False  # it serves no model that it doesn't list
    model_class: type[M]

    def __init__(self, client: Client) -> None:
        self.client = client
        self.models: dict[str, M] = {}
        self.swaps = False  # it loads its models when they are asked for, and unloads them

    async def look(self, afresh: bool) -> list[M]:
        """The models as they are now. Called every second, and `afresh` when nothing old may be trusted."""
        entries = await list_models(self.client)
        ready = await self._ready_in_llama_swap(entries)
        models = []
        for entry in entries:
            model = self.model(entry["id"], aliases=aliases_in(entry), file=entry.get("root") or "")
            model.is_adapter, meta = bool(entry.get("parent")), entry.get("meta") or {}
            model.context = count_told(entry.get("max_model_len") or meta.get("n_ctx"))
            if isinstance(status := entry.get("status"), dict):
                self.swaps, model.loaded = True, status.get("value", "loaded") == "loaded"
            elif ready is not None:
                self.swaps, model.loaded = True, entry["id"] in ready
            models.append(model)
        return models

    def model(self, name: str, aliases: tuple[str, ...] = (), **told: str) -> M:
        """The model that is known by this name, unless other weights have come behind the name."""
        told = {field: sendable(value) for field, value in told.items()}
        model = self.models.get(name)
        if model is None or any(getattr(model.weights, field) != told[field] for field in told):
            model = self.model_class(self.client, name)
        changes: Json = told | {"aliases": tuple(map(sendable, aliases[:_MOST_ALIASES]))}
        model.weights = replace(model.weights, **changes)
        return model

    async def _ready_in_llama_swap(self, entries: list[Json]) -> list[str] | None:
        """Its older versions tell which models are loaded only on a route of their own."""
        if any(entry.get("owned_by") == "llama-swap" and "status" not in entry for entry in entries):
            with suppress(EngineError):  # a proxy may let only /v1 through
                running = (await self.client.get("/running")).get("running") or ()
                return [one.get("model") for one in running if one.get("state") == "ready"]
        return None


class OpenAi(Dialect[Model]):
    model_class = Model


async def list_models(client: Client) -> list[Json]:
    entries = (await client.get("/v1/models")).get("data", False)
    if not isinstance(entries, list | None):
        raise Unusable("it is no LLM engine: it doesn't list models at /v1/models")
    return [one for one in entries or () if isinstance(one, dict) and isinstance(one.get("id"), str)]


def aliases_in(entry: Json) -> tuple[str, ...]:
    listed = entry.get("aliases") or ((entry.get("meta") or {}).get("llamaswap") or {}).get("aliases") or ()
    return tuple(one for one in listed if isinstance(one, str) and one != entry["id"])


def count_told(value: Any) -> int:
    """One count out of range would make the daemon refuse every report."""
    return value if type(value) is int and 0 < value < 2**53 else 0


def sendable(name: Any) -> str:
    """A path is told from others by its end."""
    return printable(str(name))[-256:]
