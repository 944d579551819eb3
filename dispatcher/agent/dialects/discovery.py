"""Asks a server what kind of engine it is, and what it serves."""

from typing import Any

import aiohttp
import msgspec

from dispatcher.agent.dialects.listing import models_in
from dispatcher.config.engine import Kind, plain_name, root_of

DEFAULT_SLOTS = 1024  # vLLM's largest default. The daemon finds a lower limit by itself

_SECONDS = 3.0
_LONGEST_ANSWER = 2**24
_NOT_UP = (502, 503, 504)  # it is loading, or a proxy is waiting for it


class Found(msgspec.Struct, frozen=True):
    kind: Kind
    models: tuple[str, ...]
    slots: int | None  # None: it doesn't tell
    aliases: dict[str, tuple[str, ...]] = {}  # by model

    def model_named(self, name: str) -> str | None:
        if any(name in (model, *self.aliases[model]) for model in self.models):
            return name
        return next((model for model in self.models if plain_name(model) == plain_name(name)), None)


class EngineDown(Exception):
    """It may yet come up."""


class NoEngine(Exception):
    """Waiting won't help. The message says what is wrong."""


class KeyRefused(NoEngine):
    pass


async def discover(url: str, api_key: str | None) -> Found:
    headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
    async with aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(_SECONDS)) as session:

        async def get(path: str) -> dict[str, Any]:
            return await _get(session, root_of(url), path)

        listed = (await get("/v1/models")).get("data", False)
        if not isinstance(listed, list | None):
            raise NoEngine("it is no LLM engine: it doesn't list models at /v1/models")
        models = models_in(listed)
        if not models:
            raise EngineDown("it lists no model")
        kind: Kind = "other"
        slots = None
        if (owner := models[0].entry.get("owned_by")) == "vllm":
            kind = "vllm"
        elif owner == "sglang":
            settings = await get("/server_info") or await get("/get_server_info")
            kind, slots = "sglang", settings.get("max_running_requests")
        elif owner == "dispatcher":
            pass  # it has some of llama.cpp's and Ollama's routes, but not all that we need
        elif "default_generation_settings" in (properties := await get("/props")):
            kind, slots = "llamacpp", properties.get("total_slots")
        elif "models" in await get("/api/tags"):
            kind = "ollama"
    aliases = {model.names[0]: model.names[1:] for model in models}
    return Found(kind, tuple(aliases), slots if type(slots) is int and slots > 0 else None, aliases)


async def _get(session: aiohttp.ClientSession, root: str, path: str) -> dict[str, Any]:
    """Empty if the server has no such route."""
    try:
        async with session.get(root + path, allow_redirects=False) as response:
            body = bytearray()
            while len(body) < _LONGEST_ANSWER and (data := await response.content.readany()):
                body += data
    except aiohttp.ClientSSLError as error:
        raise NoEngine(f"TLS failed ({error.os_error}); check https:// and its certificate") from None
    except aiohttp.ClientResponseError:
        raise NoEngine("it is no LLM engine: it doesn't speak HTTP") from None
    except aiohttp.ClientConnectorDNSError:
        raise EngineDown("its host name isn't known") from None
    except (aiohttp.ClientError, TimeoutError):
        raise EngineDown("it isn't answering") from None
    if response.status in (401, 403):
        raise KeyRefused(
            "it refused the API key" if "Authorization" in session.headers else "it needs an API key"
        )
    if response.status in _NOT_UP:
        raise EngineDown(f"it is loading, or not ready (status {response.status})")
    try:
        return msgspec.json.decode(body, type=dict[str, Any]) if response.status == 200 else {}
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return {}
