"""HTTP to one engine. It raises what `errors.py` has."""

import asyncio
import base64
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp
import msgspec

from dispatcher.agent.backend import JobLost
from dispatcher.agent.engines.errors import NotJson, Silent, Unusable, failure, failure_in_answer
from dispatcher.agent.engines.events import Splitter, data_of
from dispatcher.config.engine import root_of
from dispatcher.model_apis.relayed import Bytes, is_bytes
from dispatcher.model_apis.request import Json

NextReport = Callable[[], asyncio.Future[None] | None]  # as in `Work`

LOOK_SECONDS = 5.0  # for the engine to say something of itself
QUESTION_SECONDS = 60.0  # for it to render or count a long prompt

# Bytes of a stream that are handled in one turn. If we fall further behind, TCP holds the engine back.
_MOST_READ = 2**15
_CONNECT_SECONDS = 4.0  # less than a look waits, which so tells a machine that is off from one that is busy
_IDLE_SECONDS = 2.0  # llama.cpp's and vLLM's servers close an idle connection after 5 s
_AS_JSON = {"Content-Type": "application/json"}
_BEFORE_DATA = re.compile(rb"\n(?:event: .*\n)?data: ")
_objects = msgspec.json.Decoder(Json)


class Reply:
    """An answer whose status was 200."""

    def __init__(self, path: str, response: aiohttp.ClientResponse) -> None:
        self.content_type = response.headers.get("Content-Type", "")
        self.read = response.read
        self.slot: asyncio.Task[int | None] | None = None  # gives the one that its request has taken
        self._path = path
        self._content = response.content

    @property
    def is_stream(self) -> bool:
        return self.content_type.startswith("text/event-stream")

    async def chunks(self, next_report: NextReport) -> AsyncGenerator[bytes, None]:
        """All that has come since the last one. Reading waits for the next report, which is cheaper."""
        content = self._content
        pause: asyncio.Future[None] | None = None

        def ended() -> None:
            if pause and not pause.done():
                pause.set_result(None)

        content.on_eof(ended)
        while data := await content.read(_MOST_READ):
            yield data
            if not content.is_eof() and (pause := next_report()):
                await pause

    async def events(self, next_report: NextReport) -> AsyncGenerator[list[Json], None]:
        """The events that each read brought. An error among them is raised after those before it."""
        splitter = Splitter()
        async for data in self.chunks(next_report):
            if splitter.is_between_events and (events := _plain_events(data)):
                yield events
                continue
            events, error = self._decoded(splitter.feed(data))
            if events:
                yield events
            if error:
                raise error
        events, error = self._decoded(splitter.end())
        if events:
            yield events
        if error:
            raise error

    def _decoded(self, blocks: list[bytes]) -> tuple[list[Json], Exception | None]:
        events: list[Json] = []
        try:
            for block in blocks:
                data = data_of(block)
                if block.startswith(b"event: error"):
                    return events, failure_in_answer(self._path, _error_body(data))
                if data.startswith(b"{"):
                    events.append(decode(self._path, data))
        except Exception as error:
            return events, error
        return events, None


class Client:
    def __init__(self, url: str, api_key: str | None) -> None:
        self._url = root_of(url)
        self._headers = {"Authorization": given} if (given := _authorization(url, api_key)) else {}
        self._sessions: dict[bool, aiohttp.ClientSession] = {}  # by whether they keep their connections

    @property
    def has_key(self) -> bool:
        return bool(self._headers)

    async def get(self, path: str) -> Json:
        return decode(path, await self.get_bytes(path) or b"{}")

    async def get_list(self, path: str) -> list[Json]:
        """From a route that the engine may answer only between two of its steps."""
        async with self.open(path, None) as reply:
            return msgspec.json.decode(await reply.read(), type=list[Json])

    async def get_bytes(self, path: str) -> bytes:
        async with self.open(path, None, LOOK_SECONDS) as reply:
            return await reply.read()

    async def ask(self, path: str, body: Json, seconds: float | None = QUESTION_SECONDS) -> Json:
        async with self.open(path, body, seconds) as reply:
            if reply.is_stream:
                raise NotJson(f"the engine answered {path} with a stream")
            return decode(path, await reply.read() or b"{}")

    @asynccontextmanager
    async def open(self, path: str, body: Json | None, seconds: float | None = None) -> AsyncIterator[Reply]:
        """POST the body, or GET if there is none. Leaving early hangs up, which stops the engine."""
        timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=seconds)
        name = path.partition("?")[0]
        try:
            async with await self._send(self._url + path, body, timeout) as response:
                if response.status != 200:
                    error, wait = _error_body(await response.read()), response.headers.get("Retry-After", "")
                    raise failure(name, response.status, error, wait)
                yield Reply(name, response)
        except aiohttp.ConnectionTimeoutError as error:
            raise JobLost("the engine did not take the connection in time") from error
        except aiohttp.SocketTimeoutError as error:
            raise Silent(f"the engine did not answer {name} in time") from error
        except aiohttp.ClientSSLError as error:
            raise Unusable(f"TLS failed ({error.os_error}); check https:// and its certificate") from None
        except aiohttp.ClientResponseError:
            raise Unusable("it is no LLM engine: it doesn't speak HTTP") from None
        except aiohttp.ClientConnectorDNSError:
            raise JobLost("the engine's host name isn't known") from None
        except aiohttp.ClientConnectorError as error:
            raise JobLost("the engine isn't answering") from error
        except aiohttp.ClientError as error:
            raise JobLost(f"the connection to the engine failed: {type(error).__name__}") from error

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    async def _send(
        self, url: str, body: Json | None, timeout: aiohttp.ClientTimeout
    ) -> aiohttp.ClientResponse:
        if body is None:  # a kept connection for these would hold one of llama.cpp's threads for good
            return await self._session(keeps=False).get(url, allow_redirects=False, timeout=timeout)

        async def post(keeps: bool) -> aiohttp.ClientResponse:
            data, headers = (_form(body), {}) if _has_files(body) else (msgspec.json.encode(body), _AS_JSON)
            return await self._session(keeps).post(
                url, data=data, headers=headers, allow_redirects=False, timeout=timeout
            )

        try:
            return await post(keeps=True)
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError):
            # The engine may have closed a kept connection just then. It has answered nothing, so ask again.
            return await post(keeps=False)

    def _session(self, keeps: bool) -> aiohttp.ClientSession:
        if keeps not in self._sessions:
            idle = _IDLE_SECONDS if keeps else None
            connector = aiohttp.TCPConnector(force_close=not keeps, keepalive_timeout=idle, limit=0)
            self._sessions[keeps] = aiohttp.ClientSession(
                connector=connector, headers=self._headers, read_bufsize=_MOST_READ
            )
        return self._sessions[keeps]


def decode(path: str, data: bytes) -> Json:
    """An answer or an event. Raises the error that it holds, if it holds one."""
    try:
        event = _objects.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        if (mended := data.decode(errors="replace").encode()) != data:  # a token can end inside a character
            return decode(path, mended)
        raise NotJson(f"the engine's answer to {path} is not a JSON object") from None
    if error := event.get("error") or ("error" in (event.get("type"), event.get("object")) and event):
        raise failure_in_answer(path, error)
    return event


def _plain_events(data: bytes) -> list[Json]:
    """Nearly every read is whole events of one line each, and no error. Those are decoded in one call."""
    if data.endswith((b"}\n\n", b"}\n")) and b"error" not in data:
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            return _objects.decode_lines(_BEFORE_DATA.sub(b"\n", b"\n" + data))
    return []


def _error_body(data: bytes) -> Any:
    try:
        body = msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return data[:500].decode(errors="replace")
    return body.get("error", body) if isinstance(body, dict) else body


def _authorization(url: str, api_key: str | None) -> str | None:
    """Ollama has no keys, so teams put it behind a proxy that asks for a name and a password."""
    if api_key:
        return api_key if api_key.startswith("Basic ") else f"Bearer {api_key}"
    if (parts := urlsplit(url)).username is None:
        return None
    login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def _values(field: Any) -> list[Any]:
    """A form may repeat a name."""
    return field if isinstance(field, list) else [field]


def _has_files(body: Json) -> bool:
    return any(is_bytes(first) for field in body.values() for first in _values(field)[:1])


def _form(body: Json) -> aiohttp.FormData:
    form = aiohttp.FormData(quote_fields=False)
    for name, field in body.items():
        for value in _values(field):
            if is_bytes(value):
                file = msgspec.convert(value, Bytes)
                form.add_field(
                    name, file.base64, content_type=file.content_type, filename=file.filename or name
                )
            else:
                form.add_field(name, str(value))
    return form
