"""The listening socket: TLS and the connection limit."""

import asyncio
import logging
import math
import re
import socket
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Self, cast
from weakref import WeakSet

import msgspec
from aiohttp import web
from aiohttp.http import RawRequestMessage
from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from dispatcher.api.app import build_app
from dispatcher.api.bodies import json_response
from dispatcher.api.errors import error_body, refusal_body
from dispatcher.api.llm.responses import Responses
from dispatcher.api.port import Daemon
from dispatcher.config.reach import from_within, is_loopback, own_host, url_of
from dispatcher.core.jobs.refusal import Refused

_IDLE_SECONDS = 75
_HANDSHAKE_SECONDS = 10
_STALL_SECONDS = 60.0  # a client that takes nothing for this long is dropped
_POLL_SECONDS = 0.1
_KEY_IN_PATH = re.compile(r"/key/([\w-]+)(/|/api/[\w/:-]*)?", re.ASCII)

# aiohttp logs what it can't parse, and that can be a key or a prompt.
_parser_log = logging.getLogger(f"{__name__}.parser")
_parser_log.disabled = True


class ListenError(Exception):
    """The HTTP server can't start."""


class Server:
    """The API. Use it in `async with`, and call `listen`."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.responses = Responses()
        self._runner = web.AppRunner(
            build_app(daemon, self.responses),
            access_log=None,
            logger=_parser_log,
            handler_cancellation=True,
            auto_decompress=False,  # aiohttp would inflate even a refused body to its end, on the slot loop
            keepalive_timeout=_IDLE_SECONDS,
            shutdown_timeout=2,
        )
        self._servers: list[asyncio.Server] = []
        self._port = 0
        self._admitted: set[_Connection] = set()
        self._accepted: WeakSet[_Connection] = WeakSet()  # nothing says when a TLS handshake has failed

    async def __aenter__(self) -> Self:
        await self._runner.setup()
        handlers = self._runner.server
        assert handlers is not None
        handlers.request_factory = partial(_ignore_target_host, handlers.request_factory)
        handlers.request_factory = partial(_take_key_from_path, handlers.request_factory)
        handlers.request_handler = partial(_check_expectation, handlers.request_handler)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.stop_listening()
        await self._runner.cleanup()

    @property
    def listeners(self) -> list[int]:
        return [one.fileno() for server in self._servers for one in server.sockets]

    @property
    def url(self) -> str:
        """As others would write it."""
        host, certificate = self._daemon.config.http.address[0], self._daemon.certificate
        if not is_loopback(host):
            host = own_host(host, certificate.leaf.names if certificate else [])
        return url_of(host, self._port, certificate is not None)

    def local_url(self, tls: bool) -> str:
        """How this machine reaches whichever process now has the sockets."""
        return url_of(from_within(self._daemon.config.http.address[0]), self._port, tls)

    async def listen(self, inherited: Sequence[socket.socket]) -> None:
        """On the sockets of the process before a restart, or else on `http.listen`."""
        http, context = self._daemon.config.http, _tls_context(self._daemon)
        create = partial(
            asyncio.get_running_loop().create_server,
            self._accept,
            ssl=context,
            ssl_handshake_timeout=_HANDSHAKE_SECONDS if context else None,
            backlog=2048,
        )
        try:
            self._servers = [await create(sock=one) for one in inherited] or [await create(*http.address)]
        except OSError as error:
            raise ListenError(
                f"can't listen on {http.listen}: {error.strerror}. Change http.listen"
            ) from None
        self._port = self._servers[0].sockets[0].getsockname()[1]

    def stop_listening(self) -> None:
        while self._servers:
            self._servers.pop().close()

    async def until_unused(self) -> None:
        """An idle connection gets its usual time, since closing it early could cross a client's request."""
        handshakes_end = time.monotonic() + _HANDSHAKE_SECONDS
        while self._admitted or (
            time.monotonic() < handshakes_end and any(not one.made for one in self._accepted)
        ):
            await asyncio.sleep(_POLL_SECONDS)

    def _accept(self) -> "_Connection":
        assert self._runner.server is not None
        self._accepted.add(connection := _Connection(self._daemon, self._runner.server, self._admitted))
        return connection


def _ignore_target_host(
    factory: Callable[..., web.BaseRequest], message: RawRequestMessage, *rest: object
) -> web.BaseRequest:
    """If aiohttp can't decode the host in `GET http://host/`, it neither answers nor ever closes."""
    return factory(message._replace(url=message.url.relative()) if message.url.absolute else message, *rest)


def _take_key_from_path(
    factory: Callable[..., web.BaseRequest], message: RawRequestMessage, *rest: object
) -> web.BaseRequest:
    """The `ollama` command can't send a header, but its address may have a path: /key/KEY."""
    if found := _KEY_IN_PATH.fullmatch(message.path):
        headers, path = CIMultiDict(message.headers), found[2] or "/"
        headers["Authorization"] = f"Bearer {found[1]}"
        message = message._replace(path=path, url=URL(path, encoded=True), headers=CIMultiDictProxy(headers))
    return factory(message, *rest)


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
        self._stall: asyncio.TimerHandle | None = None
        self.made = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.made, limit = True, self._daemon.config.limits.connections
        if len(self._admitted) < limit:
            self._admitted.add(self)
            self._handler = self._handlers()
        else:
            self._daemon.count_refusal("unavailable")
            self._handler = _TurnAway(limit)
        self._handler.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._admitted.discard(self)
        if self._stall:
            self._stall.cancel()
        self._handler.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._handler.data_received(data)

    def pause_writing(self) -> None:
        self._watch_reader(math.inf)
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        if self._stall:
            self._stall.cancel()
        self._handler.resume_writing()

    def _watch_reader(self, unsent_before: float) -> None:
        """A client that hangs would keep its answer in memory for ever."""
        if (unsent := self._transport.get_write_buffer_size()) >= unsent_before:
            self._transport.abort()
        else:
            self._stall = asyncio.get_running_loop().call_later(_STALL_SECONDS, self._watch_reader, unsent)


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
