"""The routes. `model` names the network, and the API key names the user."""

import hashlib
from functools import partial
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from dispatcher.api.auth import CALLER
from dispatcher.api.bodies import json_response, read_model_request
from dispatcher.api.llm import models
from dispatcher.api.llm.delivery import deliver_stream, deliver_whole
from dispatcher.api.llm.responses import Owner, Responses
from dispatcher.api.llm.shapes import Failure, GenerationShapes, Shapes, body_of, failure_in
from dispatcher.api.port import DAEMON, Daemon, Submission
from dispatcher.common.printable import printable
from dispatcher.config.fields import check_name
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis.request import BadRequest, Request, parse_request, prompt_of
from dispatcher.model_apis.routes import (
    COMPLETION,
    EMBEDDING,
    LLAMA_COMPLETION,
    LLAMA_EMBEDDING,
    MESSAGE,
    OLLAMA_SHOW,
    RESPONSE,
    ROUTES,
    Route,
)

_DEFAULT_USER = "anonymous"  # with auth off and no user named
_SHOWN_OF_USER = 64  # characters of a `user` that is too long for a name
_CHANGE_A_MACHINE = (
    *(("POST", f"/api/{name}") for name in ("pull", "push", "create", "copy", "blobs/{digest}")),
    ("DELETE", "/api/delete"),
    *(
        ("POST", path)
        for path in ("/props", "/slots/{id}", "/lora-adapters", "/models/load", "/models/unload")
    ),
)
# Without /v1 these paths are llama.cpp's own routes too. Only its own requests have the field beside them.
_ALSO_LLAMA_CPPS = {COMPLETION: (LLAMA_COMPLETION, "n_predict"), EMBEDDING: (LLAMA_EMBEDDING, "content")}


def routes(responses: Responses) -> list[web.RouteDef]:
    """Clients differ on whether their base URL ends in /v1, so OpenAI's routes are served both ways."""
    listings = {route.path: route for route in models.routes if isinstance(route, web.RouteDef)}
    table = [
        *listings.values(),
        *(
            web.route(route.method, path, _handler(route, responses))
            for path, route in ROUTES.items()
            if path not in listings
        ),
        *(web.route(method, path, _refuse_change) for method, path in _CHANGE_A_MACHINE),
    ]
    table += [
        web.route(route.method, route.path.removeprefix("/v1"), route.handler)
        for route in table
        if route.path.startswith("/v1/") and not route.path.startswith(MESSAGE.path)
        if route.path.removeprefix("/v1") not in ROUTES
    ]
    return [web.route(route.method, route.path, _telling_failures(route.handler)) for route in table]


def _telling_failures(handler: Any) -> Handler:
    async def model_route(request: web.Request) -> web.StreamResponse:
        try:
            response: web.StreamResponse = await handler(request)
        except Failure as failure:
            return json_response(body_of(failure, request.path), failure.status)
        return response

    return model_route


async def _refuse_change(request: web.Request) -> web.Response:
    cause = f"{request.method} {request.path[:200]} changes a machine that others use"
    raise Refused("forbidden", f"{cause}, so the dispatcher doesn't pass it on; run it on that machine")


def _handler(served: Route, responses: Responses) -> Handler:
    async def ask_model(request: web.Request) -> web.StreamResponse:
        daemon, caller = request.app[DAEMON], request[CALLER]
        caller.require("user", "operator")
        text, asked = await _read(request, served)
        route = asked.route
        model = asked.body.get("model") or (asked.body.get("name") if route is OLLAMA_SHOW else None)
        user, wanted = _user(request, asked), models.network_for(request, route, model)
        references = asked.references  # only the model that wrote those can go on from them
        fallbacks = [] if references else models.fallbacks_of(daemon, wanted, route, user)
        owner = Owner(caller.user, user, daemon.stand_in(wanted, fallbacks) if fallbacks else wanted)
        prompt = prompt_of(asked, salt := daemon.salt_for(caller.user, user))
        if references:
            prompt = prompt._replace(machine=responses.machine_of(owner, references))
            text = msgspec.json.encode(responses.for_engine(owner, asked).body)
        if not route.runs_model and (answer := await _look_up(daemon, owner, route, text)):
            return answer
        submission = Submission(user, owner.network, text, "openai", prompt=prompt, route=route.path)
        submission.api_key, submission.salt, submission.fallbacks = caller.key, salt, fallbacks
        job = await daemon.submit(submission)

        def name_model() -> str:
            fallbacks.clear()
            return str(model) if model and job.network == wanted else job.network

        shapes = Shapes(job, route)
        if route.limits:
            created = int(daemon.unix_time(job.submitted_at))
            on_answer = partial(responses.remember, owner, job) if route is RESPONSE else None
            shapes = GenerationShapes(job, asked, name_model, created, on_answer)
        delivery = (deliver_stream if asked.stream else deliver_whole)(request, job, shapes)
        del text, asked, submission  # a long wait shouldn't hold the prompt twice
        try:
            return await delivery
        finally:
            if not job.finished:
                daemon.abandon(job)

    return ask_model


async def _look_up(daemon: Daemon, owner: Owner, route: Route, payload: bytes) -> web.Response | None:
    """Counting needs no slot, so it doesn't queue. None leaves it to a job, which also refuses a stranger."""
    admitted = daemon.config.networks[owner.network].admits(owner.user)
    if not admitted or (found := await daemon.look_up(owner.network, route, payload)) is None:
        return None
    if found.refused:
        raise failure_in(found.result, None)
    return json_response(msgspec.Raw(found.result))


async def _read(request: web.Request, route: Route) -> tuple[bytes, Request]:
    """The body's own bytes, which go to the agent as they are, and what they ask."""
    if route.method == "GET":
        text, body = b"{}", {"model": request.query.get("model")}
    else:
        text, body = await read_model_request(request)
    if route in _ALSO_LLAMA_CPPS and request.path != route.path and isinstance(body, dict):
        own, field = _ALSO_LLAMA_CPPS[route]
        route = own if field in body else route
    try:
        return text, parse_request(route.path, body)
    except BadRequest as error:
        raise Refused("invalid_request", str(error)) from None


def _user(request: web.Request, asked: Request) -> str:
    caller, header = request[CALLER], request.app[DAEMON].config.http.user_header
    named = caller.names_users and ((header and request.headers.get(header)) or asked.body.get("user"))
    if named and not isinstance(named, str):
        raise Refused("invalid_request", "`user` must be text")
    return (named and _as_name(named.strip())) or caller.user or _DEFAULT_USER


def _as_name(user: str) -> str:
    """Engines take any text for a user. One that is no name gets a name, which no other text shares."""
    try:
        return user and check_name(user)
    except ValueError:
        digest = hashlib.sha256(user.encode(errors="surrogatepass")).hexdigest()[:16]
        return f"{printable(user[:_SHOWN_OF_USER])[:_SHOWN_OF_USER].strip()}~{digest}"
