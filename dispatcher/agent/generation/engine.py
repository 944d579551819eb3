"""An engine's HTTP server, with each failure blamed on the job or on the machine."""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from typing import Any

import aiohttp
import msgspec

from dispatcher.agent.backend import Busy, JobFailed, JobLost
from dispatcher.agent.generation.events import Splitter, data_of
from dispatcher.config.engine import root_of
from dispatcher.protocol.generation import TOO_LONG, failure_result

MISSHAPEN = (LookupError, TypeError, AttributeError)  # from reading JSON that isn't this engine's

# `Work.next_report`, of the job that this task runs.
NEXT_REPORT = ContextVar[Callable[[], asyncio.Future[None] | None]]("next_report", default=lambda: None)

# Bytes of a stream that are handled in one turn. If we fall further behind, TCP holds the engine back.
_MOST_READ = 2**15
_REQUEST_AT_FAULT = (400, 413, 422)
_BUSY = (429, 503)
_CONNECT_SECONDS = 4.0  # less than a check waits, which so tells a machine that is off from one that is busy
_NO_READ_TIMEOUT = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS)
_IDLE_SECONDS = 2.0  # llama.cpp's and vLLM's servers close an idle connection after 5 s
# How llama.cpp, vLLM, SGLang and Ollama say it.
_SAYS_TOO_LONG = re.compile(
    r"exceed_context_size_error|context_length_exceeded|is too large to process|greater than max_model_len"
    r"|(maximum|model's|exceeds the|than the max)( available)? (context (length|size)|model length)"
    r"|exceeds the maximum allowed length \(\d+ tokens"
)
_objects = msgspec.json.Decoder(dict[str, Any])


class Rejected(JobFailed):
    """The request is at fault. The result is the error that the API answers with."""

    blameless = True

    def __init__(self, message: str, code: str | None = None, status: int = 400) -> None:
        super().__init__(message, failure_result(status, code, message))
        self.too_long = code == TOO_LONG


class CannotContinue(JobLost):
    """The log is of no use to this engine. The job begins again, unless its client has seen some of it."""

    blameless = True

    def __init__(self) -> None:
        super().__init__("this engine can't continue the job from where it was left")


class Outgrown(Rejected):
    """The answer has filled this engine's context, and is to go on in a larger one."""

    def __init__(self) -> None:
        super().__init__("the answer has filled this engine's context", TOO_LONG)


class NotServed(JobLost):
    """The engine is up, but without this model. Another may have it."""

    blameless = True


class Silent(JobLost):
    """The engine has taken the connection, and says nothing. It may be too busy to."""


class EngineError(JobLost):
    """The engine answered with an error of its own. `detail` may quote a prompt, so it isn't logged."""

    def __init__(self, path: str, status: int, detail: str) -> None:
        hint = "; check the backend's api_key" if status in (401, 403) else ""
        super().__init__(f"the engine answered {path} with status {status}{hint}")
        self.status = status
        self.detail = detail


class Engine:
    def __init__(self, url: str, api_key: str | None, timeout: float) -> None:
        self._url = root_of(url)
        self._headers = {"Content-Type": "application/json"}
        if api_key:
            self._headers["Authorization"] = f"Bearer {api_key}"
        self._timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=timeout)
        self._sessions: dict[bool, aiohttp.ClientSession] = {}  # by whether they keep their connections

    async def call(self, path: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """POST the body, or GET if there is none."""
        return decode(path, await self.read(path, body) or b"{}")

    async def read(self, path: str, body: dict[str, Any] | None = None) -> bytes:
        async with self._open(path, body, self._timeout) as response:
            return await response.read()

    async def events(self, path: str, body: dict[str, Any]) -> AsyncGenerator[list[bytes], None]:
        """Yield the events that came together, unread. Closing it hangs up, which stops the engine."""
        splitter, next_report = Splitter(), NEXT_REPORT.get()
        pause: asyncio.Future[None] | None = None

        def ended() -> None:
            if pause and not pause.done():
                pause.set_result(None)

        # The watchdog times a stream. aiohttp would set a new timer for each token.
        async with self._open(path, body, _NO_READ_TIMEOUT) as response:
            content = response.content
            content.on_eof(ended)
            while data := await content.read(_MOST_READ):
                if events := splitter.feed(data):
                    yield events
                if not content.is_eof() and (pause := next_report()):
                    await pause
        if last := splitter.end():
            if (data := data_of(last[-1])).startswith(b"{"):
                decode(path, data)  # raises if it was cut short
            yield last

    async def stream(self, path: str, body: dict[str, Any]) -> AsyncGenerator[dict[str, Any], None]:
        """`events`, one at a time and read."""
        async with aclosing(self.events(path, body)) as batches:
            async for events in batches:
                for event in events:
                    if (data := data_of(event)) == b"[DONE]":
                        return
                    if event.startswith(b"event: error"):
                        raise error_in(path, _error_body(data))
                    if data.startswith(b"{"):
                        yield decode(path, data)

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    @asynccontextmanager
    async def _open(
        self, path: str, body: dict[str, Any] | None, timeout: aiohttp.ClientTimeout
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            async with await self._ask(path, body, timeout) as response:
                if response.status != 200:
                    error, wait = _error_body(await response.read()), response.headers.get("Retry-After", "")
                    raise _failure(path, response.status, error, wait)
                yield response
        except aiohttp.ConnectionTimeoutError as error:
            raise JobLost("the engine did not take the connection in time") from error
        except TimeoutError as error:
            raise Silent(f"the engine did not answer {path} in time") from error
        except aiohttp.ClientError as error:
            raise JobLost(f"the connection to the engine failed: {type(error).__name__}") from error

    async def _ask(
        self, path: str, body: dict[str, Any] | None, timeout: aiohttp.ClientTimeout
    ) -> aiohttp.ClientResponse:
        url = self._url + path
        if body is None:  # a kept connection for health checks would hold one of llama.cpp's threads for good
            return await self._session(keeps=False).get(url, allow_redirects=False, timeout=timeout)
        data = msgspec.json.encode(body)
        try:
            return await self._session(keeps=True).post(
                url, data=data, allow_redirects=False, timeout=timeout
            )
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError):
            # The engine may have closed a kept connection just then. It has answered nothing, so ask again.
            return await self._session(keeps=False).post(
                url, data=data, allow_redirects=False, timeout=timeout
            )

    def _session(self, keeps: bool) -> aiohttp.ClientSession:
        if keeps not in self._sessions:
            idle = _IDLE_SECONDS if keeps else None
            connector = aiohttp.TCPConnector(force_close=not keeps, keepalive_timeout=idle, limit=0)
            self._sessions[keeps] = aiohttp.ClientSession(
                connector=connector, headers=self._headers, read_bufsize=_MOST_READ
            )
        return self._sessions[keeps]


def decode(path: str, data: bytes) -> dict[str, Any]:
    """An answer or an event. Raises the error that it holds, if it holds one."""
    try:
        event = _objects.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        if (mended := data.decode(errors="replace").encode()) != data:  # a token can end inside a character
            return decode(path, mended)
        raise JobLost(f"the engine's answer to {path} is not a JSON object") from None
    if error := event.get("error") or ("error" in (event.get("type"), event.get("object")) and event):
        raise error_in(path, error)
    return event


def error_in(path: str, error: Any) -> Exception:
    """An error that came with status 200."""
    fields = error if isinstance(error, dict) else {}
    status = {"invalid_request_error": 400, "overloaded_error": 503}.get(str(fields.get("type")), 500)
    return _failure(path, code if isinstance(code := fields.get("code"), int) else status, error)


def _error_body(data: bytes) -> Any:
    try:
        body = msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return data[:500].decode(errors="replace")
    return body.get("error", body) if isinstance(body, dict) else body


def _failure(path: str, status: int, error: Any, retry_after: str = "") -> Exception:
    fields = error if isinstance(error, dict) else {}
    message = str(fields.get("message") or fields.get("detail") or error)[:2000]
    said = f"{fields.get('type')} {fields.get('code')} {message[:200]}"
    if status in (*_REQUEST_AT_FAULT, 500) and _SAYS_TOO_LONG.search(said):
        return Rejected(message, TOO_LONG)
    if status in _BUSY:
        seconds = float(retry_after) if retry_after.isdecimal() else None
        return Busy(f"the engine answered {path} with status {status}", seconds)
    if status not in _REQUEST_AT_FAULT:
        return EngineError(path, status, message)
    return Rejected(message, code if isinstance(code := fields.get("code"), str) else None)
