"""The routes, and what every request passes through first."""

import logging

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from dispatcher.api import bodies, cors, jobs, llm, machines, openapi, operations, page, users
from dispatcher.api.auth import CALLER, Gate
from dispatcher.api.bodies import json_response
from dispatcher.api.errors import error_body, refusal_response
from dispatcher.api.forward import forward
from dispatcher.api.llm.responses import Responses
from dispatcher.api.port import DAEMON, Daemon, Moved
from dispatcher.api.rate import RateLimiter
from dispatcher.core.jobs.refusal import Refused

log = logging.getLogger(__name__)


def build_app(daemon: Daemon, responses: Responses | None = None) -> web.Application:
    app = web.Application()
    app[DAEMON] = daemon
    bodies.set_up(app)
    keyless = [*operations.public, *machines.public, *page.routes, *openapi.routes]
    public = {route.handler for route in app.add_routes(keyless)}
    app.add_routes(
        [
            *jobs.routes,
            *llm.routes(responses or Responses()),
            *operations.routes,
            *machines.routes,
            *users.routes,
        ]
    )
    app.middlewares.append(_front_door(daemon, public))
    app.on_response_prepare.append(cors.add_headers)
    return app


def _front_door(daemon: Daemon, public: set[Handler]) -> Middleware:
    gate, limiter = Gate(daemon), RateLimiter()

    def admit(request: web.Request) -> None:
        nonlocal gate
        if gate.config is not daemon.config:
            gate = Gate(daemon)
        rate = gate.config.limits.requests_per_second
        try:
            caller = request[CALLER] = gate.identify(request)
        except Refused:
            limiter.spend(("stranger", request.remote), rate)
            raise
        limiter.spend(("user", caller.user) if caller.user else ("address", request.remote), rate)

    async def serve(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            daemon.check_present()
            if request.method == "OPTIONS" and cors.allows(request, daemon.config):
                return cors.preflight(request)
            if request.match_info.handler not in public:
                admit(request)
            return await handler(request)
        except Moved as moved:
            return await forward(request, await moved.url)

    @web.middleware
    async def front_door(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await serve(request, handler)
        except Refused as refusal:
            daemon.count_refusal(refusal.code)
            return refusal_response(refusal, request.path)
        except web.HTTPClientError as error:
            code = "not_found" if error.status == 404 else "invalid_request"
            message = f"{error.reason}: {request.method} {request.path[:200]}"
            allow = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else None
            return json_response(error_body(error.status, code, message, request.path), error.status, allow)
        except ConnectionError:
            return web.Response(status=499)  # the client has gone, so nobody reads this
        except Exception:
            log.exception("request_failed", extra={"route": request.match_info.handler.__name__})
            return json_response(
                error_body(500, "internal", "the daemon's log has the cause", request.path), 500
            )

    return front_door
