"""Routes to invite, list and remove machines, and those by which a machine joins."""

import contextlib
import shlex
import time
from typing import Annotated
from urllib.parse import urlsplit

from aiohttp import web
from msgspec import Meta, Struct

from dispatcher.api.auth import CALLER, require_operator, require_trusted_operator
from dispatcher.api.bodies import json_response, read_json
from dispatcher.api.port import DAEMON, Daemon
from dispatcher.api.views import convert
from dispatcher.config.fields import check_name
from dispatcher.config.reach import PLAIN_HTTP, daemon_url, is_exposed, is_loopback, own_host, url_of
from dispatcher.core.jobs.refusal import Refused
from dispatcher.protocol import joining
from dispatcher.protocol.packets import SUBPROTOCOL, websocket_stream

public = web.RouteTableDef()  # a machine shows its own secret, and needs no API key
routes = web.RouteTableDef()

_LARGEST_BODY = 2**12  # from a caller who is still a stranger
_LARGEST_FRAME = 2**21


class _Invite(Struct, forbid_unknown_fields=True):
    name: str
    models: Annotated[tuple[str, ...], Meta(max_length=1000)] = ()
    expires_in: Annotated[float, Meta(gt=0, le=366 * 86400)] = 3600.0
    urls: Annotated[tuple[str, ...], Meta(max_length=16)] = ()
    allow_plain_http: bool = False


@routes.get("/v1/machines")
async def listing(request: web.Request) -> web.Response:
    request[CALLER].require("monitor", "operator")
    return json_response({"machines": request.app[DAEMON].machines.listed()})


@routes.post("/v1/machines")
async def invite(request: web.Request) -> web.Response:
    daemon = request.app[DAEMON]
    require_trusted_operator(request, "a machine, which reads prompts, can be invited")
    body = convert(await read_json(request), _Invite)
    try:
        for name in (body.name, *body.models):
            check_name(name)
        urls = [daemon_url(url) for url in body.urls or [_own_url(request, daemon)]]
    except ValueError as error:
        raise Refused("invalid_request", str(error)) from None
    exposed = [url for url in urls if is_exposed(url)]
    if exposed and not body.allow_plain_http:
        raise Refused("invalid_request", PLAIN_HTTP.format(url=exposed[0]))
    expires_at = time.time() + body.expires_in
    token = await daemon.machines.invite(body.name, body.models, expires_at)
    command = ["dispatcher", "join", *urls, "--token", token, *["--allow-plain-http"][: len(exposed)]]
    answer = {"name": body.name, "url": urls[0], "token": token, "command": shlex.join(command)}
    return json_response({**answer, "models": body.models, "expires_at": round(expires_at, 3)}, 201)


@routes.delete("/v1/machines/{name:.+}")
async def remove(request: web.Request) -> web.Response:
    require_operator(request)
    await request.app[DAEMON].machines.remove(name := request.match_info["name"])
    return json_response({"name": name, "removed": True})


@public.post(joining.PROOF_PATH)
async def prove(request: web.Request) -> web.Response:
    daemon, challenge = request.app[DAEMON], convert(await _small_json(request), joining.Challenge)
    hashed = daemon.machines.secret_with_id(challenge.id, request.remote or "")
    fingerprint = daemon.certificate.leaf.fingerprint if daemon.certificate else ""
    return json_response(joining.prove(hashed, challenge.nonce, fingerprint))


@public.post(joining.JOIN_PATH)
async def join(request: web.Request) -> web.Response:
    application = convert(await _small_json(request), joining.Application)
    return json_response(await request.app[DAEMON].machines.admit(application.token, request.remote or ""))


@public.get(joining.MQTT_PATH)
async def mqtt(request: web.Request) -> web.StreamResponse:
    socket = web.WebSocketResponse(
        protocols=[SUBPROTOCOL], compress=False, max_msg_size=_LARGEST_FRAME, timeout=1
    )
    if not socket.can_prepare(request):
        raise Refused("invalid_request", "this route speaks MQTT over WebSocket; `dispatcher join` uses it")
    machines = request.app[DAEMON].machines  # a standby refuses here, with a status
    await socket.prepare(request)
    await machines.serve(websocket_stream(socket), request.remote or "")
    with contextlib.suppress(ConnectionError):
        await socket.close(drain=False)
    return socket


async def _small_json(request: web.Request) -> object:
    if not 0 < (request.content_length or 0) <= _LARGEST_BODY:
        raise Refused("invalid_request", f"the body must give its length, of at most {_LARGEST_BODY} bytes")
    return await read_json(request)


def _own_url(request: web.Request, daemon: Daemon) -> str:
    """The address that the operator used, unless that is loopback and the daemon listens further."""
    http = daemon.config.http
    asked = urlsplit(f"//{request.host}")
    host, port = asked.hostname or "", asked.port
    if is_loopback(host) and not is_loopback(http.address[0]):
        host = own_host(http.address[0], daemon.certificate.leaf.names if daemon.certificate else [])
    return url_of(host, port, http.tls is not None)
