"""The listening socket: TLS and the connection limit."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import cast

import msgspec
from aiohttp import web
from aiohttp.http import RawRequestMessage

from dispatcher.api.app import build_app
from dispatcher.api.bodies import json_response
from dispatcher.api.errors import error_body, refusal_body
from dispatcher.api.port import Daemon
from dispatcher.core.jobs.refusal import Refused

_IDLE_SECONDS = 75
_HANDSHAKE_SECONDS = 10

# aiohttp logs what it can't parse, and that can be a key or a prompt.
_parser_log = logging.getLogger(f"{__name__}.parser")
_parser_log.disabled = True


class ListenError(Exception):
    """The HTTP server can't start."""


@asynccontextmanager
async def serve(daemon: Daemon) -> AsyncIterator[str]:
    """Serve the API, and yield its base URL."""
    http = daemon.config.http
    host, port = http.address
    context = _tls_context(daemon)
    runner = web.AppRunner(
        build_app(daemon),
        access_log=None,
        logger=_parser_log,
        handler_cancellation=True,
        auto_decompress=False,  # aiohttp would inflate even a refused body to its end, on the slot loop
        keepalive_timeout=_IDLE_SECONDS,
        shutdown_timeout=2,
    )
    await runner.setup()
    handlers = runner.server
    assert handlers is not None
    handlers.request_factory = partial(_ignore_target_host, handlers.request_factory)
    handlers.request_handler = partial(_check_expectation, handlers.request_handler)
    admitted: set[_Connection] = set()
    try:
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(daemon, handlers, admitted),
                host or None,
                port,
                ssl=context,
                ssl_handshake_timeout=_HANDSHAKE_SECONDS if context else None,
                backlog=2048,
            )
        except OSError as error:
            raise ListenError(
                f"can't listen on {http.listen}: {error.strerror}. Change http.listen"
            ) from None
        try:
            shown = f"[{host}]" if ":" in host else host
            yield f"{'https' if context else 'http'}://{shown}:{server.sockets[0].getsockname()[1]}"
        finally:
            server.close()
    finally:
        await runner.cleanup()


def _ignore_target_host(
    factory: Callable[..., web.BaseRequest], message: RawRequestMessage, *rest: object
) -> web.BaseRequest:
    """If aiohttp can't decode the host in `GET http://host/`, it neither answers nor ever closes."""
    return factory(message._replace(url=message.url.relative()) if message.url.absolute else message, *rest)


async def _check_expectation(
    handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], request: web.BaseRequest
) -> web.StreamResponse:
    """aiohttp answers `Expect` before any middleware, and with a 500 if it isn't text."""
    if request.headers.get("Expect", "").lower() not in ("", "100-continue"):
        return json_response(error_body(417, "invalid_request", "`Expect` can only be 100-continue"), 417)
    return await handler(request)


def _tls_context(daemon: Daemon) -> ssl.SSLContext | None:
    """A listening socket keeps one context for life, so each handshake is switched to the current one."""
    if daemon.certificate is None:
        return None

    def use_current(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        assert daemon.certificate
        connection.context = daemon.certificate.context

    daemon.certificate.context.sni_callback = use_current
    return daemon.certificate.context


class _Connection(asyncio.Protocol):
    """Hands a connection to aiohttp if there is room.

    That is decided once it is made, not when it is accepted: a TLS handshake lies between the two.
    """

    def __init__(self, daemon: Daemon, handlers: web.Server, admitted: set["_Connection"]) -> None:
        self._daemon = daemon
        self._handlers = handlers
        self._admitted = admitted
        self._handler = asyncio.Protocol()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        limit = self._daemon.config.limits.connections
        if len(self._admitted) < limit:
            self._admitted.add(self)
            self._handler = self._handlers()
        else:
            self._daemon.count_refusal("unavailable")
            self._handler = _TurnAway(limit)
        self._handler.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._admitted.discard(self)
        self._handler.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._handler.data_received(data)

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()


class _TurnAway(asyncio.Protocol):
    def __init__(self, limit: int) -> None:
        refusal = Refused("unavailable", f"the dispatcher is at limits.connections ({limit})")
        self._body = msgspec.json.encode(refusal_body(refusal))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # Closing with the request unread would reset the connection, and lose the answer.
        asyncio.get_running_loop().call_later(1, transport.close)

    def data_received(self, data: bytes) -> None:
        if self._body:
            self._transport.write(
                b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\n"
                b"Connection: close\r\nContent-Length: %d\r\n\r\n%s" % (len(self._body), self._body)
            )
            self._body = b""
