"""Networks as models: which one a request means, and the lists of them in each API's words."""

import asyncio
import re
from itertools import filterfalse
from typing import Any

import msgspec
from aiohttp import web

from dispatcher.api.auth import CALLER
from dispatcher.api.bodies import json_response
from dispatcher.api.llm.shapes import Failure
from dispatcher.api.port import DAEMON, Daemon
from dispatcher.config.names import is_pattern
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis.request import Json
from dispatcher.model_apis.routes import LLAMA_CPP, OLLAMA, OLLAMA_LOADED, OLLAMA_TAGS, OLLAMA_VERSION, Route

routes = web.RouteTableDef()

# vLLM's, OpenRouter's and Anthropic's.
_NAMES_OF_CONTEXT = ("max_model_len", "context_length", "max_input_tokens")
_ENGINES = {OLLAMA: "Ollama", LLAMA_CPP: "llama.cpp"}


def network_for(request: web.Request, route: Route, model: Any) -> str:
    """llama-server needs no `model`, so none is needed here while there is no choice."""
    daemon = request.app[DAEMON]
    if not daemon.config.networks:
        raise Refused("unavailable", "no engine is up yet", retry_after=1.0)
    if isinstance(model, str | None) and (network := _named(daemon, route, model or "")):
        if not daemon.may_speak(network, route.engine):
            raise _unspoken(route, f"no engine of {network!r}")
        return network
    if model and isinstance(model, str):
        raise _no_such_model(model)
    if not model and len(networks := _speaking(request, route)) == 1:
        return networks[0]
    raise Refused("invalid_request", "`model` must name a network; GET /v1/models lists them")


def fallbacks_of(daemon: Daemon, network: str, route: Route, user: str) -> list[str]:
    """Those that could take the request. It is no way into a model that is closed to the user, nor out."""
    config = daemon.config
    named = config.networks[network].fallback if config.networks[network].admits(user) else ()
    others = filter(None, map(config.network_called, named))
    return [
        one for one in others if config.networks[one].admits(user) and daemon.may_speak(one, route.engine)
    ]


def _named(daemon: Daemon, route: Route, model: str) -> str | None:
    """Ollama's clients add its usual tag to a name that has none."""
    untagged = model.removesuffix(":latest") if route.engine == OLLAMA else model
    return daemon.config.network_named(model) or daemon.config.network_named(untagged)


@routes.get("/v1/models")
async def _models(request: web.Request) -> web.Response:
    networks = request.app[DAEMON].config.networks
    names = [
        name for one in _networks(request) for name in (one, *filterfalse(is_pattern, networks[one].aliases))
    ]
    return json_response({"object": "list", "data": [_described(request, name) for name in names]})


@routes.get("/v1/models/{model:.+}")  # models often have a slash in their names
async def _model(request: web.Request) -> web.Response:
    name = request.match_info["model"]
    if request.app[DAEMON].config.network_named(name) not in _networks(request):
        raise _no_such_model(name)
    return json_response(_described(request, name))


@routes.get(OLLAMA_TAGS.path)
async def _tags(request: web.Request) -> web.Response:
    return await _listing(request, OLLAMA_TAGS)


@routes.get(OLLAMA_LOADED.path)
async def _loaded(request: web.Request) -> web.Response:
    return await _listing(request, OLLAMA_LOADED)


@routes.get(OLLAMA_VERSION.path)
async def _version(request: web.Request) -> web.Response:
    """Clients choose their features by it, so the oldest counts."""
    versions = [str(one.get("version")) for one in (await _ask_each(request, OLLAMA_VERSION)).values()]
    if not versions:
        raise Refused("unavailable", "no Ollama is answering", retry_after=1.0)
    oldest = min(versions, key=lambda version: [int(part) for part in re.findall(r"\d{1,9}", version)])
    return json_response({"version": oldest})


async def _listing(request: web.Request, route: Route) -> web.Response:
    """An agent lists only its own model, which clients know by its network's name."""
    answers = await _ask_each(request, route)
    listed = [
        entry | {"name": network, "model": network}
        for network, answer in answers.items()
        for entry in answer.get("models", ())[:1]
    ]
    return json_response({"models": listed})


async def _ask_each(request: web.Request, route: Route) -> dict[str, Json]:
    """By network, the answer of one of its engines."""
    daemon, networks = request.app[DAEMON], _speaking(request, route)
    found = await asyncio.gather(*(daemon.look_up(one, route, b"{}") for one in networks))
    return {
        network: msgspec.json.decode(answer.result)
        for network, answer in zip(networks, found, strict=True)
        if answer and not answer.refused
    }


def _networks(request: web.Request) -> list[str]:
    caller = request[CALLER]
    sees_all = caller.role != "user" or caller.names_users
    return [
        name
        for name, network in request.app[DAEMON].config.networks.items()
        if sees_all or network.admits(caller.user)
    ]


def _speaking(request: web.Request, route: Route) -> list[str]:
    networks = _networks(request)
    speaking = [one for one in networks if request.app[DAEMON].may_speak(one, route.engine)]
    if networks and not speaking:
        raise _unspoken(route, "no engine here")
    return speaking


def _described(request: web.Request, name: str) -> Json:
    daemon = request.app[DAEMON]
    context = daemon.context(daemon.config.network_named(name) or name)
    sizes = dict.fromkeys(_NAMES_OF_CONTEXT, context) if context else {}
    return {"id": name, "object": "model", "created": 0, "owned_by": "dispatcher", **sizes}


def _no_such_model(name: str) -> Refused:
    return Refused("unknown_network", f"there is no model {name[:200]!r}; GET /v1/models lists them")


def _unspoken(route: Route, subject: str) -> Failure:
    needs = f"which needs {_ENGINES[route.engine]}"
    return Failure(501, "not_supported", f"{subject} speaks {route.path}, {needs}; use the routes under /v1")
