"""The routes. `model` names the network, and the API key names the user."""

from functools import partial
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from dispatcher.api.auth import CALLER
from dispatcher.api.bodies import json_response, read_json
from dispatcher.api.llm.delivery import deliver_stream, deliver_whole
from dispatcher.api.llm.responses import Owner, Responses
from dispatcher.api.llm.shapes import GenerationShapes, Shapes, body_of, failure_in
from dispatcher.api.port import DAEMON, Daemon, Submission
from dispatcher.config.network import ANY_NAME
from dispatcher.core.jobs.refusal import Refused
from dispatcher.protocol.generation import (
    CHAT,
    KINDS,
    MESSAGE,
    RESPONSE,
    BadRequest,
    Kind,
    Request,
    payload_of,
    prompt_of,
    read_request,
)

_DEFAULT_USER = "anonymous"  # with auth off and no user named
_NAMES_OF_CONTEXT = (
    "max_model_len",
    "context_length",
    "max_input_tokens",
)  # vLLM's, OpenRouter's and Anthropic's


def routes() -> list[web.RouteDef]:
    """Clients differ on whether their base URL ends in /v1, so OpenAI's routes are served both ways."""
    responses = Responses()
    table = [
        web.get("/v1/models", _models),
        web.get("/v1/models/{model:.+}", _model),  # models often have a slash in their names
        *(web.post(path, _handler(kind, responses)) for path, kind in KINDS.items()),
    ]
    return table + [
        web.route(route.method, route.path.removeprefix("/v1"), route.handler)
        for route in table
        if route.path.startswith("/v1/") and not route.path.startswith(MESSAGE.path)
    ]


def _handler(kind: Kind, responses: Responses) -> Handler:
    async def ask_model(request: web.Request) -> web.StreamResponse:
        daemon, caller = request.app[DAEMON], request[CALLER]
        caller.require("user", "operator")
        asked = _read(kind, await read_json(request))
        model = asked.body.get("model")
        owner = Owner(caller.user, _user(request, asked), _network(request, model))
        prompt, for_engine = prompt_of(asked), asked
        if references := asked.references:
            prompt = prompt._replace(machine=responses.machine_of(owner, references))
            for_engine = responses.for_engine(owner, asked)
        payload = msgspec.json.encode(payload_of(for_engine))
        if not kind.runs_model and (answer := await _look_up(daemon, owner, kind, payload)):
            return answer
        job = await daemon.submit(Submission(owner.user, owner.network, payload, "openai", prompt=prompt))
        if kind.limits:
            created = int(daemon.unix_time(job.submitted_at))
            on_answer = partial(responses.remember, owner, job) if kind is RESPONSE else None
            shapes = GenerationShapes(job, asked, model or job.network, created, on_answer)
            delivery = (deliver_stream if asked.stream else deliver_whole)(request, job, shapes)
        else:
            delivery = deliver_whole(request, job, Shapes(job, kind.path))
        del asked, for_engine  # a long wait shouldn't hold the prompt twice
        try:
            return await delivery
        finally:
            if not job.finished:
                daemon.abandon(job)

    return ask_model


async def _look_up(daemon: Daemon, owner: Owner, kind: Kind, payload: bytes) -> web.Response | None:
    """Counting needs no slot, so it doesn't queue. None leaves it to a job, which also refuses a stranger."""
    network = daemon.config.networks[owner.network]
    admitted = owner.user in network.users or network.default_user is not None
    if not admitted or (found := await daemon.look_up(owner.network, payload)) is None:
        return None
    if not found.refused:
        return json_response(msgspec.Raw(found.result))
    failure = failure_in(found.result, None)
    return json_response(body_of(failure, kind.path), failure.status)


def _read(kind: Kind, body: Any) -> Request:
    if isinstance(body, dict) and not kind.relayed:
        # An agent tells a chat from a completion by these fields.
        needs, refuses = ("messages", "prompt") if kind is CHAT else ("prompt", "messages")
        if body.get(refuses) is not None:
            raise Refused("invalid_request", f"{kind.path} takes `{needs}`, not `{refuses}`")
        if body.get(needs) is None:
            raise Refused("invalid_request", f"the request needs `{needs}`")
    try:
        return read_request(kind, body)
    except BadRequest as error:
        raise Refused("invalid_request", str(error)) from None


def _user(request: web.Request, asked: Request) -> str:
    caller, header = request[CALLER], request.app[DAEMON].config.http.user_header
    named = caller.names_users and ((header and request.headers.get(header)) or asked.body.get("user"))
    user = named or caller.user or _DEFAULT_USER
    if not isinstance(user, str):
        raise Refused("invalid_request", "`user` must be text")
    return user


def _network(request: web.Request, model: Any) -> str:
    """llama-server needs no `model`, so none is needed here while there is no choice."""
    config = request.app[DAEMON].config
    if not config.networks:
        raise Refused("unavailable", "no engine is up yet", retry_after=1.0)
    if isinstance(model, str | None) and (network := config.network_named(model or "")):
        return network
    if model and isinstance(model, str):
        raise _no_such_model(model)
    if not model and len(networks := _networks(request)) == 1:
        return networks[0]
    raise Refused("invalid_request", "`model` must name a network; GET /v1/models lists them")


async def _models(request: web.Request) -> web.Response:
    networks = request.app[DAEMON].config.networks
    names = [name for one in _networks(request) for name in (one, *networks[one].aliases) if name != ANY_NAME]
    return json_response({"object": "list", "data": [_described(request, name) for name in names]})


async def _model(request: web.Request) -> web.Response:
    name = request.match_info["model"]
    if request.app[DAEMON].config.network_named(name) not in _networks(request):
        raise _no_such_model(name)
    return json_response(_described(request, name))


def _networks(request: web.Request) -> list[str]:
    caller = request[CALLER]
    sees_all = caller.role != "user" or caller.names_users
    return [
        name
        for name, network in request.app[DAEMON].config.networks.items()
        if sees_all or caller.user in network.users or network.default_user is not None
    ]


def _described(request: web.Request, name: str) -> dict[str, Any]:
    daemon = request.app[DAEMON]
    context = daemon.context(daemon.config.network_named(name) or name)
    sizes = dict.fromkeys(_NAMES_OF_CONTEXT, context) if context else {}
    return {"id": name, "object": "model", "created": 0, "owned_by": "dispatcher", **sizes}


def _no_such_model(name: str) -> Refused:
    return Refused("unknown_network", f"there is no model {name[:200]!r}; GET /v1/models lists them")
