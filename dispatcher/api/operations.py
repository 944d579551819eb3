"""Routes for operators and their monitoring."""

from aiohttp import web

from dispatcher.api.auth import CALLER, require_operator
from dispatcher.api.bodies import json_response
from dispatcher.api.port import DAEMON

public = web.RouteTableDef()
routes = web.RouteTableDef()


@public.get("/healthz")
async def healthz(request: web.Request) -> web.Response:
    return json_response({"alive": True})


@public.get("/health")  # the names under which engines answer it
@public.get("/v1/health")
@public.get("/readyz")
async def readyz(request: web.Request) -> web.Response:
    ready = request.app[DAEMON].ready
    body = {"ready": ready, "status": "ok" if ready else "unavailable"}
    return json_response(
        body if request.path.endswith("/health") else {"ready": ready}, 200 if ready else 503
    )


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    request[CALLER].require("monitor", "operator")
    headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    return web.Response(body=request.app[DAEMON].metrics(), headers=headers)


@routes.get("/v1/status")
async def status(request: web.Request) -> web.Response:
    caller = request[CALLER]
    shown = request.app[DAEMON].status(caller.user if caller.role == "user" else None)
    return json_response(shown | {"role": caller.role})


@routes.post("/v1/reload")
async def reload(request: web.Request) -> web.Response:
    request[CALLER].require("operator")
    await request.app[DAEMON].reload()
    return json_response({"reloaded": True})


@routes.post("/v1/restart")
async def restart(request: web.Request) -> web.Response:
    request[CALLER].require("operator")
    response = json_response(await request.app[DAEMON].restart())
    response.force_close()  # this connection is to the old process
    return response


@routes.put("/v1/agents/{name:.+}/drain")
@routes.delete("/v1/agents/{name:.+}/drain")
async def drain(request: web.Request) -> web.Response:
    require_operator(request)
    return json_response(await request.app[DAEMON].drain(request.match_info["name"], request.method == "PUT"))
