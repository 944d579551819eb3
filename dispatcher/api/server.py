"""The listening socket: TLS and the connection limit."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import cast

import msgspec
from aiohttp import web

from dispatcher.api.app import build_app
from dispatcher.api.errors import refusal_body
from dispatcher.api.port import Daemon
from dispatcher.config.daemon import Tls
from dispatcher.core.refusal import Refused

_IDLE_SECONDS = 75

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
    context = _tls_context(http.tls) if http.tls else None
    runner = web.AppRunner(
        build_app(daemon),
        access_log=None,
        logger=_parser_log,
        handler_cancellation=True,
        keepalive_timeout=_IDLE_SECONDS,
        shutdown_timeout=2,
    )
    await runner.setup()
    handlers = runner.server
    assert handlers is not None

    def connection() -> asyncio.BaseProtocol:
        if len(handlers.connections) < daemon.config.limits.connections:
            return handlers()
        daemon.count_refusal("limit_reached")
        return _TurnAway(daemon.config.limits.connections)

    try:
        try:
            server = await asyncio.get_running_loop().create_server(
                connection, host or None, port, ssl=context, backlog=2048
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


def _tls_context(tls: Tls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt
    except OSError as error:
        raise ListenError(
            f"http.tls: {tls.cert} and {tls.key} must be a PEM certificate and its unencrypted key ({error})"
        ) from None
    return context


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
